//! The Lease service. Any member serves all of it: grants, renewals and revocations go through the
//! log.

use baxos_kv::Write;
use baxos_proto::etcd::{
    LeaseGrantRequest, LeaseGrantResponse, LeaseKeepAliveRequest, LeaseKeepAliveResponse,
    LeaseLeasesRequest, LeaseLeasesResponse, LeaseRevokeRequest, LeaseRevokeResponse,
    LeaseTimeToLiveRequest, LeaseTimeToLiveResponse, lease_server::Lease,
};
use futures::TryStreamExt;
use tonic::{Request, Streaming};

use super::server::{Consistency, Replies, Reply, Server, unfit_for};

/// A client renews all of its leases over one stream, and each renewal takes a round of consensus.
/// So this many overlap.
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
        let request = self.admit(request)?;
        self.reply(self.write(Write::Revoke(request)).await?)
    }

    async fn lease_keep_alive(
        &self,
        request: Request<Streaming<LeaseKeepAliveRequest>>,
    ) -> Reply<Self::LeaseKeepAliveStream> {
        let unfit = unfit_for(&request);
        let server = self.clone();
        let renewals = self.admit(request)?.map_ok(move |request| {
            let server = server.clone();
            async move { Ok(server.fill_header(server.write(Write::Renew(request)).await?)) }
        });
        self.guard(unfit, renewals.try_buffered(RENEWALS_IN_FLIGHT))
    }

    async fn lease_time_to_live(
        &self,
        request: Request<LeaseTimeToLiveRequest>,
    ) -> Reply<LeaseTimeToLiveResponse> {
        let request = self.admit(request)?;
        let view = self.view(Consistency::Linearizable).await?;
        self.reply(view.time_to_live(&request, self.handle.time()))
    }

    async fn lease_leases(
        &self,
        request: Request<LeaseLeasesRequest>,
    ) -> Reply<LeaseLeasesResponse> {
        self.admit(request)?;
        let view = self.view(Consistency::Linearizable).await?;
        self.reply(view.leases())
    }
}
