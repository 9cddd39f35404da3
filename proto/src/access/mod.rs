//! Reaching a collector: tokens, profiles and the TLS channel.
//!
//! ```no_run
//! # async fn example() -> anyhow::Result<()> {
//! use ipcaudit_proto::{access, pb};
//!
//! let profile = access::Profile::read("admin.profile".as_ref())?;
//! let mut query = pb::query_client::QueryClient::new(access::connect(&profile).await?);
//! let mut pages = query.list_hosts(pb::ListHostsRequest::default()).await?.into_inner();
//! while let Some(page) = pages.message().await? {
//!     page.hosts.iter().for_each(|host| println!("{}", host.name));
//! }
//! # Ok(()) }
//! ```

mod address;
mod channel;
mod enroll;
mod profile;
mod token;
mod trust;

pub use address::Address;
pub use channel::{AccessError, connect, describe};
pub use enroll::{Applicant, enroll, new_key, renew};
pub use profile::{Profile, Secret, SiteFiles};
pub use token::{Token, TokenError};
pub use trust::{COLLECTOR_NAME, certificates, certified_key, crypto};

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes).as_ref());
    hash
}
