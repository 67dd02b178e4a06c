//! The KV service, and the start of an import.

use std::sync::Arc;

use baxos_kv::{Error, Pages, View, Write, only_reads};
use baxos_proto::{
    etcd::{
        CompactionRequest, CompactionResponse, DeleteRangeRequest, DeleteRangeResponse, PutRequest,
        PutResponse, RangeRequest, RangeResponse, RangeStreamResponse, TxnRequest, TxnResponse,
        kv_server::Kv,
    },
    import::{BeginRequest, BeginResponse, import_server::Import},
};
use futures::stream;
use tonic::{Request, Response, Status};

use super::server::{Replies, Reply, Server, at_length, refused};

/// A scan of a store this small costs less than a trip to another thread.
const SMALL_STORE_BYTES: u64 = 256 << 10;

/// Runs a read, on a thread of its own if it may visit many keys.
async fn read<T: Send + 'static>(
    view: Arc<View>,
    scans: bool,
    read: impl FnOnce(&View) -> Result<T, Error> + Send + 'static,
) -> Result<T, Status> {
    if scans && view.bytes() > SMALL_STORE_BYTES {
        return at_length(move || read(&view)).await;
    }
    read(&view).map_err(refused)
}

#[tonic::async_trait]
impl Kv for Server {
    type RangeStreamStream = Replies<RangeStreamResponse>;

    async fn range(&self, request: Request<RangeRequest>) -> Reply<RangeResponse> {
        let request = self.admit(request)?;
        let view = self.view(request.serializable).await?;
        self.reply(
            read(view, !request.range_end.is_empty(), move |view| {
                view.range(&request)
            })
            .await?,
        )
    }

    async fn range_stream(&self, request: Request<RangeRequest>) -> Reply<Self::RangeStreamStream> {
        let request = self.admit(request)?;
        let view = self.view(request.serializable).await?;
        let pages = Pages::new(&view, request.clone()).map_err(refused)?;
        if let Some(obstacle) = Pages::obstacle(&request) {
            return Err(Status::unimplemented(format!(
                "RangeStream does not support {obstacle}"
            )));
        }
        let pages = stream::try_unfold((self.clone(), Some(pages)), |(server, pages)| async move {
            let Some(mut pages) = pages else {
                return Ok(None);
            };
            let (page, pages) = read(server.reader.view(), true, |view| {
                Ok((pages.next(view)?, pages))
            })
            .await?;
            let rest = page.header.is_none().then_some(pages);
            Ok(Some((
                RangeStreamResponse {
                    range_response: Some(server.sign(page)),
                },
                (server, rest),
            )))
        });
        self.guard(false, pages)
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        self.reply(self.write(Write::Put(self.admit(request)?)).await?)
    }

    async fn delete_range(
        &self,
        request: Request<DeleteRangeRequest>,
    ) -> Reply<DeleteRangeResponse> {
        self.reply(self.write(Write::DeleteRange(self.admit(request)?)).await?)
    }

    async fn txn(&self, request: Request<TxnRequest>) -> Reply<TxnResponse> {
        let request = self.admit(request)?;
        let Some(ranges) = only_reads(&request) else {
            return self.reply(self.write(Write::Txn(request)).await?);
        };
        // etcd lets a transaction of comparisons alone be stale, though no client asked for that.
        let stale = !ranges.is_empty() && ranges.iter().all(|range| range.serializable);
        let scans = ranges.iter().any(|range| !range.range_end.is_empty())
            || request
                .compare
                .iter()
                .any(|compare| !compare.range_end.is_empty());
        self.reply(
            read(self.view(stale).await?, scans, move |view| {
                view.read_txn(&request)
            })
            .await?,
        )
    }

    async fn compact(&self, request: Request<CompactionRequest>) -> Reply<CompactionResponse> {
        self.reply(self.write(Write::Compact(self.admit(request)?)).await?)
    }
}

#[tonic::async_trait]
impl Import for Server {
    async fn begin(&self, request: Request<BeginRequest>) -> Reply<BeginResponse> {
        self.write(Write::BeginImport(self.admit(request)?))
            .await
            .map(Response::new)
    }
}
