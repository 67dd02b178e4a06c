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

use super::server::{Connectivity, Consistency, Replies, Reply, Server, refused, run_blocking};

/// A scan of a store this small costs less than a trip to another thread.
const SMALL_STORE_BYTES: u64 = 256 << 10;

/// Runs a read, on a thread of its own if it may visit many keys.
async fn read<T: Send + 'static>(
    view: Arc<View>,
    scans: bool,
    read: impl FnOnce(&View) -> Result<T, Error> + Send + 'static,
) -> Result<T, Status> {
    if scans && view.bytes() > SMALL_STORE_BYTES {
        return run_blocking(move || read(&view)).await;
    }
    read(&view).map_err(refused)
}

/// The next response of a `RangeStream`, and what is left to read after it.
async fn next_page(
    server: Server,
    pages: Option<Pages>,
) -> Result<Option<(RangeStreamResponse, Option<Pages>)>, Status> {
    let Some(mut pages) = pages else {
        return Ok(None);
    };
    let scans = true;
    let read_page = |view: &View| Ok((pages.next(view)?, pages));
    let (page, pages) = read(server.reader.view(), scans, read_page).await?;

    // Only the last page has a header.
    let rest = page.header.is_none().then_some(pages);
    let range_response = Some(server.fill_header(page));
    Ok(Some((RangeStreamResponse { range_response }, rest)))
}

#[tonic::async_trait]
impl Kv for Server {
    type RangeStreamStream = Replies<RangeStreamResponse>;

    async fn range(&self, request: Request<RangeRequest>) -> Reply<RangeResponse> {
        let request = self.admit(request)?;
        let consistency = Consistency::stale_if(request.serializable);
        let view = self.view(consistency).await?;

        let scans = !request.range_end.is_empty();
        let response = read(view, scans, move |view| view.range(&request)).await?;
        self.reply(response)
    }

    async fn range_stream(&self, request: Request<RangeRequest>) -> Reply<Self::RangeStreamStream> {
        let request = self.admit(request)?;
        let consistency = Consistency::stale_if(request.serializable);
        let view = self.view(consistency).await?;
        let pages = Pages::new(&view, request.clone()).map_err(refused)?;
        if let Some(obstacle) = Pages::obstacle(&request) {
            return Err(Status::unimplemented(format!(
                "RangeStream does not support {obstacle}"
            )));
        }

        let server = self.clone();
        let responses =
            stream::try_unfold(Some(pages), move |pages| next_page(server.clone(), pages));
        self.guard(Connectivity::Removed, responses)
    }

    async fn put(&self, request: Request<PutRequest>) -> Reply<PutResponse> {
        let request = self.admit(request)?;
        let response = self.write(Write::Put(request)).await?;
        self.reply(response)
    }

    async fn delete_range(
        &self,
        request: Request<DeleteRangeRequest>,
    ) -> Reply<DeleteRangeResponse> {
        let request = self.admit(request)?;
        self.reply(self.write(Write::DeleteRange(request)).await?)
    }

    async fn txn(&self, request: Request<TxnRequest>) -> Reply<TxnResponse> {
        let request = self.admit(request)?;
        let Some(ranges) = only_reads(&request) else {
            return self.reply(self.write(Write::Txn(request)).await?);
        };

        // etcd lets a transaction of comparisons alone be stale, though no client asked for that.
        let stale = !ranges.is_empty() && ranges.iter().all(|range| range.serializable);
        let range_ends = ranges.iter().map(|range| &range.range_end);
        let compare_ends = request.compare.iter().map(|compare| &compare.range_end);
        let scans = range_ends.chain(compare_ends).any(|end| !end.is_empty());

        let view = self.view(Consistency::stale_if(stale)).await?;
        let response = read(view, scans, move |view| view.read_txn(&request)).await?;
        self.reply(response)
    }

    async fn compact(&self, request: Request<CompactionRequest>) -> Reply<CompactionResponse> {
        let request = self.admit(request)?;
        self.reply(self.write(Write::Compact(request)).await?)
    }
}

#[tonic::async_trait]
impl Import for Server {
    async fn begin(&self, request: Request<BeginRequest>) -> Reply<BeginResponse> {
        let request = self.admit(request)?;
        let response = self.write(Write::BeginImport(request)).await?;
        Ok(Response::new(response))
    }
}
