//! Conversion between [`model`](crate::model) and [`pb`](crate::pb). Everything that arrives from a network or a
//! file passes through [`Wire::from_wire`], which refuses what the model cannot hold.

mod parts;
mod records;
mod scalars;

pub use parts::{join, split};

/// A value that the model cannot hold, and where it was found.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(String);

impl Invalid {
    pub fn new(problem: impl Into<String>) -> Self {
        Self(problem.into())
    }

    fn within(self, field: &str) -> Self {
        Self(format!("{field}: {}", self.0))
    }
}

impl From<prost::DecodeError> for Invalid {
    fn from(error: prost::DecodeError) -> Self {
        Self(error.to_string())
    }
}

/// A model type whose form on the wire is `M`.
pub trait Wire<M>: Sized {
    fn to_wire(&self) -> M;
    fn from_wire(message: M) -> Result<Self, Invalid>;
}
