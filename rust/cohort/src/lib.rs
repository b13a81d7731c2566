//! Algorithms across LC-MS runs: alignment ([`align`]), matching ([`metamatch`]) and protein
//! profiles ([`maxlfq`]).

pub mod align;
mod held_out;
pub mod landmarks;
pub mod lowess;
pub mod maxlfq;
pub mod metamatch;
pub mod smooth;
pub mod warp;
mod warp2d;
