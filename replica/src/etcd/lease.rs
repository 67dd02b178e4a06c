//! The Lease service. Any member serves all of it: grants, renewals and revocations go through the log.

use baxos_kv::Write;
use baxos_proto::etcd::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse,
    LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse, lease_server::Lease,
};
use futures::TryStreamExt;
use tonic::{Request, Streaming};

use super::server::{Replies, Reply, Server, wants_majority};

/// A client renews all of its leases over one stream, and each renewal takes a round of consensus. So this many overlap.
const RENEWALS_IN_FLIGHT: usize = 1024;

#[tonic::async_trait]
impl Lease for Server {
    type LeaseKeepAliveStream = Replies<LeaseKeepAliveResponse>;

    async fn lease_grant(&self, request: Request<LeaseGrantRequest>) -> Reply<LeaseGrantResponse> {
        let mut request = self.admit(request)?;
        if request.id == 0 {
            request.id = rand::random_range(1..=i64::MAX);
        }
        self.reply(self.write(Write::Grant(request)).await?)
    }

    async fn lease_revoke(
        &self,
        request: Request<LeaseRevokeRequest>,
    ) -> Reply<LeaseRevokeResponse> {
        self.reply(self.write(Write::Revoke(self.admit(request)?)).await?)
    }

    async fn lease_keep_alive(
        &self,
        request: Request<Streaming<LeaseKeepAliveRequest>>,
    ) -> Reply<Self::LeaseKeepAliveStream> {
        let wants_majority = wants_majority(&request);
        let server = self.clone();
        let renewals = self.admit(request)?.map_ok(move |request| {
            let server = server.clone();
            async move { Ok(server.sign(server.write(Write::Renew(request)).await?)) }
        });
        self.guard(wants_majority, renewals.try_buffered(RENEWALS_IN_FLIGHT))
    }

    async fn lease_time_to_live(
        &self,
        request: Request<LeaseTimeToLiveRequest>,
    ) -> Reply<LeaseTimeToLiveResponse> {
        let request = self.admit(request)?;
        self.reply(
            self.view(false)
                .await?
                .time_to_live(&request, self.handle.time()),
        )
    }

    async fn lease_leases(
        &self,
        request: Request<LeaseLeasesRequest>,
    ) -> Reply<LeaseLeasesResponse> {
        self.admit(request)?;
        self.reply(self.view(false).await?.leases())
    }
}
