//! Algorithms across LC-MS runs: alignment ([`align`]), matching ([`metamatch`]), protein
//! profiles ([`maxlfq`]) and changes between groups ([`linear`], [`change`]).

pub mod align;
pub mod change;
mod held_out;
pub mod landmarks;
pub mod linear;
pub mod logistic;
pub mod lowess;
pub mod maxlfq;
pub mod metamatch;
mod outlier_distance;
pub mod smooth;
pub mod warp;
mod warp2d;
