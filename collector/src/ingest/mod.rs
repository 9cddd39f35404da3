//! Taking in scans: one session for each agent's stream, and one committer for them all.

mod assemble;
mod committer;
mod compactor;
mod continuity;
mod ledger;
mod live;
mod session;

use std::sync::Arc;

use ipcaudit_proto::pb::{self, ingest_server};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

pub use self::committer::commit_forever;
pub use self::compactor::compact_forever;
pub use self::ledger::{Frame, Ledger};
pub use self::live::Live;

use crate::identity::Caller;
use crate::shared::Shared;

/// Sessions that read their host's state from the database at once. The others wait their turn.
const OPENING: usize = 3;
/// Frames of several messages that are held in memory at once.
const LARGE_FRAMES: usize = 8;

/// Batches of a backlog that are held in memory at once. A scan of the present does not wait for them.
const BACKLOGS: usize = 128;

/// What sessions share.
pub struct Ingest {
    pub live: Live,
    committer: committer::Queue,
    compactor: compactor::Queue,
    opening: Semaphore,
    large_frames: Semaphore,
    backlogs: Semaphore,
}

impl Default for Ingest {
    fn default() -> Self {
        Self {
            live: Live::default(),
            committer: committer::Queue::default(),
            compactor: compactor::Queue::default(),
            opening: Semaphore::new(OPENING),
            large_frames: Semaphore::new(LARGE_FRAMES),
            backlogs: Semaphore::new(BACKLOGS),
        }
    }
}

pub struct Service(pub Arc<Shared>);

#[tonic::async_trait]
impl ingest_server::Ingest for Service {
    type DeliverStream = ReceiverStream<Result<pb::CollectorMessage, Status>>;

    async fn deliver(
        &self,
        request: Request<Streaming<pb::AgentMessage>>,
    ) -> Result<Response<Self::DeliverStream>, Status> {
        let (shared, caller) = (self.0.clone(), Caller::of(&request)?);
        let (sender, answers) = mpsc::channel(4);
        self.0.spawn(async move {
            if let Err(status) = session::run(&shared, &caller.name, request.into_inner(), &sender).await {
                match std::error::Error::source(&status) {
                    None if status.code() != tonic::Code::Unavailable => {
                        tracing::warn!("{}: {}", caller.name, status.message().replace('\n', "; "))
                    }
                    _ => tracing::debug!("{}: {status}", caller.name),
                }
                let _ = sender.try_send(Err(status));
            }
        });
        Ok(Response::new(ReceiverStream::new(answers)))
    }
}
