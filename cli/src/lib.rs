//! The ipcaudit CLI. It asks a collector and renders the answer.
//!
//! The supported interface is the `ipcaudit` program.

#![forbid(unsafe_code)]

mod args;
mod client;
mod command;
mod commands;
mod local;
mod render;
mod time;
mod zone;

#[doc(hidden)]
pub use command::Command;
