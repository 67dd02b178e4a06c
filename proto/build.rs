//! Compiles every file under `proto/`, without `protoc`.

use std::{error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut files = fs::read_dir("proto")?
        .map(|entry| Ok(entry?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    let generator = tonic_prost_build::configure()
        .bytes(".")
        .codec_path("crate::codec::Codec");
    generator.compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
