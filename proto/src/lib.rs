//! The ipcaudit contract, shared by agent, collector and CLI.
//!
//! [`pb`] is the gRPC API and [`access`] connects to it. [`model`] is the checked form of a scan, and [`wire`]
//! converts between the two.

#![forbid(unsafe_code)]

pub mod access;
pub mod limits;
pub mod model;
pub mod wire;

#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod files;
#[doc(hidden)]
pub mod finding_json;
#[doc(hidden)]
pub mod human;
#[doc(hidden)]
pub mod plan;
#[doc(hidden)]
pub mod settings;

/// Messages, clients and servers generated from the `.proto` files.
#[allow(clippy::large_enum_variant, clippy::doc_lazy_continuation)]
pub mod pb {
    tonic::include_proto!("ipcaudit.v1");

    /// The encoded `FileDescriptorSet` of the API.
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}
