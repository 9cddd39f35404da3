//! From findings to people: the leader reviews each host's findings into alerts and an outbox, and one courier for each
//! receiver empties it.

mod courier;
mod payload;
mod review;
mod routing;
mod send;
mod service;
mod silence;

pub use self::courier::deliver_forever;
pub use self::review::review;
pub use self::routing::{AlertSettings, Receiver, Route, Routing};
pub use self::service::Service;
