//! Client channels, set up for a wide-area network.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use hyper_util::rt::TokioIo;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use crate::{Address, BadAddress};

/// Fills a gigabit link at a round trip of 130 ms; HTTP/2's default would allow 4 Mbit/s.
pub const WINDOW_BYTES: u32 = 16 << 20;
/// Long enough for the handshakes to cross a link with seconds of delay.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);

/// A channel to `HOST:PORT` that connects on first use, and resolves the name again at each
/// reconnect.
///
/// With `tls`, the server's certificate must name the host. Call this inside a Tokio runtime.
pub fn channel(address: &str, tls: Option<Arc<ClientConfig>>) -> Result<Channel, BadAddress> {
    dial(address, None, tls)
}

/// Like [`channel`], to a server whose address is known without DNS and whose certificate must name
/// `host`.
pub fn channel_at(
    address: SocketAddr,
    host: &str,
    tls: Arc<ClientConfig>,
) -> Result<Channel, BadAddress> {
    dial(&address.to_string(), Some(host), Some(tls))
}

fn dial(
    address: &str,
    certified: Option<&str>,
    tls: Option<Arc<ClientConfig>>,
) -> Result<Channel, BadAddress> {
    let bad = || BadAddress(address.to_owned());
    let parsed: Address = address.parse()?;
    let endpoint = Endpoint::from_shared(format!("http://{parsed}")).map_err(|_| bad())?;
    let host = parsed.host.to_str().into_owned();
    let port = parsed.port;
    let name = ServerName::try_from(certified.unwrap_or(&host).to_owned()).map_err(|_| bad())?;
    let endpoint = endpoint
        .connect_timeout(CONNECT_TIMEOUT)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES);

    let Some(tls) = tls else {
        return Ok(endpoint.tcp_nodelay(true).connect_lazy());
    };
    let connect = tower::service_fn(move |_| {
        let host = host.clone();
        let name = name.clone();
        let connector = TlsConnector::from(tls.clone());
        async move {
            let socket = TcpStream::connect((host, port)).await?;
            socket.set_nodelay(true)?;
            io::Result::Ok(TokioIo::new(connector.connect(name, socket).await?))
        }
    });
    Ok(endpoint.connect_with_connector_lazy(connect))
}
