//! A Baxos replica: peers, clients and disks around the engine.
