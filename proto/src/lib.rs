//! The gRPC services of Baxos, and the way to reach them.
