//! The Cluster service, which only lists. Membership is changed through the admin API, under the
//! peers' TLS.

use baxos_proto::etcd::{
    LeftOut, Member, MemberListRequest, MemberListResponse, cluster_server::Cluster,
};
use tonic::{Request, Status};

use super::{
    server::{Consistency, Reply, Server},
    unsupported::unsupported,
};

fn use_admin_api() -> Status {
    unsupported("members are changed by scaling the BaxosCluster, or with `baxos member`")
}

#[tonic::async_trait]
impl Cluster for Server {
    async fn member_list(&self, request: Request<MemberListRequest>) -> Reply<MemberListResponse> {
        let request = self.admit(request)?;
        let consistency = Consistency::stale_if(!request.linearizable);
        let view = self.view(consistency).await?;
        let status = self.handle.status();
        let scheme = if status.peer_ca_sha256.is_empty() {
            "http"
        } else {
            "https"
        };
        let members = status.members.iter().map(|member| Member {
            id: member.id,
            name: member.name.clone(),
            peer_ur_ls: vec![format!("{scheme}://{}", member.address)],
            client_ur_ls: Vec::from_iter(view.client_url(member.id).map(str::to_owned)),
            is_learner: member.learner,
        });
        self.reply(MemberListResponse {
            header: self.header(),
            members: members.collect(),
        })
    }

    async fn member_add(&self, _: Request<LeftOut>) -> Reply<LeftOut> {
        Err(use_admin_api())
    }

    async fn member_remove(&self, _: Request<LeftOut>) -> Reply<LeftOut> {
        Err(use_admin_api())
    }

    async fn member_update(&self, _: Request<LeftOut>) -> Reply<LeftOut> {
        Err(use_admin_api())
    }

    async fn member_promote(&self, _: Request<LeftOut>) -> Reply<LeftOut> {
        Err(use_admin_api())
    }
}
