//! One binary, because each one more would be linked again.

mod model;
mod scenarios;
mod seeds;
mod wan;
