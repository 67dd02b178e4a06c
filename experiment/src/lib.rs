//! The rules of attacks and experiments.
