//! The state machine of the paper's micro-benchmark.

use std::io::Read;
use std::time::Duration;

use baxos_engine::{Image, MachineError};
use baxos_proto::{app::Command, echo};
use bytes::Bytes;

use crate::application::Application;
use crate::commands::{self, Program};

#[derive(clap::Args)]
#[group(id = "echo-options")]
#[command(next_help_heading = "Micro-benchmark")]
pub(crate) struct Options {
    /// Run the echo state machine, which stores nothing
    #[arg(long, conflicts_with = "etcd-options")]
    echo: bool,
}

/// The application, if the flags ask for it.
pub(crate) fn open(options: &Options) -> anyhow::Result<Option<Application>> {
    Ok(options.echo.then(|| commands::application(Echo::new())))
}

/// Spends the service time that a command asks for, and answers with as many zeros as it asks for.
struct Echo {
    /// A CRC-32 of all commands so far, so that comparing members compares their order too. It is
    /// the whole image, as four little-endian bytes.
    checksum: u32,
    /// Every response is a slice of this.
    zeros: Bytes,
}

impl Echo {
    fn new() -> Self {
        Self {
            checksum: 0,
            zeros: vec![0; echo::MAX_RESPONSE_BYTES].into(),
        }
    }

    fn serve<'a>(&self, commands: impl Iterator<Item = &'a Bytes>) -> Vec<Bytes> {
        let mut busy = Duration::ZERO;
        let results = commands.map(|command| {
            let (response_bytes, service_time) = echo::parse(command).unwrap_or_default();
            busy += service_time;
            self.zeros.slice(..response_bytes)
        });
        let results = results.collect();
        // One sleep for all, since each would overshoot by more than a short service time.
        std::thread::sleep(busy);
        results
    }
}

impl Program for Echo {
    const KIND: &'static str = "echo";

    fn validate(command: &[u8]) -> Result<(), String> {
        echo::parse(command).map(drop).ok_or_else(|| {
            format!(
                "an echo command has at least {} bytes, and asks for at most {} bytes and {:?}",
                echo::MIN_REQUEST_BYTES,
                echo::MAX_RESPONSE_BYTES,
                echo::MAX_SERVICE_TIME
            )
        })
    }

    fn apply(
        &mut self,
        _position: u64,
        commands: Vec<Command>,
    ) -> Result<Vec<Bytes>, MachineError> {
        let mut checksum = crc32fast::Hasher::new_with_initial(self.checksum);
        for command in &commands {
            checksum.update(&command.data);
        }
        self.checksum = checksum.finalize();
        Ok(self.serve(commands.iter().map(|command| &command.data)))
    }

    fn query(&mut self, _position: u64, queries: &[Bytes]) -> Result<Vec<Bytes>, MachineError> {
        Ok(self.serve(queries.iter()))
    }

    fn snapshot(&mut self, _position: u64) -> Result<Image, MachineError> {
        let checksum = self.checksum.to_le_bytes();
        Ok(Box::new(move |image| image.write_all(&checksum)))
    }

    fn restore(&mut self, position: u64, image: &mut dyn Read) -> Result<(), MachineError> {
        let mut checksum = [0; 4];
        if position > 0 {
            image.read_exact(&mut checksum)?;
        }
        self.checksum = u32::from_le_bytes(checksum);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;

    fn command(response_bytes: usize, service_ms: u64) -> Command {
        Command {
            data: echo::command(16, response_bytes, Duration::from_millis(service_ms)),
            time_ms: 0,
        }
    }

    #[test]
    fn a_command_gets_its_response_size_and_service_time() {
        let start = Instant::now();
        let results = Echo::new()
            .apply(0, vec![command(3, 10), command(1000, 20)])
            .unwrap();
        assert!(start.elapsed() >= Duration::from_millis(30));
        assert_eq!([results[0].len(), results[1].len()], [3, 1000]);
    }

    #[test]
    fn commands_beyond_the_limits_are_refused() {
        assert_eq!(
            Echo::validate(&command(echo::MAX_RESPONSE_BYTES, 100).data),
            Ok(())
        );
        for bad in [
            command(echo::MAX_RESPONSE_BYTES + 1, 0).data,
            command(0, 101).data,
            "short".into(),
        ] {
            assert!(Echo::validate(&bad).is_err());
        }
    }

    #[test]
    fn the_state_follows_the_order_of_commands_across_a_snapshot() {
        let mut whole = Echo::new();
        let mut resumed = Echo::new();
        let mut swapped = Echo::new();
        let mut image = Vec::new();
        whole.apply(0, vec![command(1, 0)]).unwrap();
        whole.snapshot(1).unwrap()(&mut image).unwrap();
        whole.apply(1, vec![command(2, 0)]).unwrap();
        resumed.restore(1, &mut image.as_slice()).unwrap();
        resumed.apply(1, vec![command(2, 0)]).unwrap();
        swapped
            .apply(0, vec![command(2, 0), command(1, 0)])
            .unwrap();
        assert_eq!(whole.checksum, resumed.checksum);
        assert_ne!(whole.checksum, swapped.checksum);
    }
}
