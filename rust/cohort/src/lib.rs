//! Algorithms across LC-MS runs: retention time alignment ([`align`]) and matching ([`metamatch`]).

pub mod align;
pub mod landmarks;
pub mod metamatch;
pub mod smooth;
pub mod warp;
mod warp2d;
