//! Logs and traces.

use std::env;
use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Context, bail};
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{Sampler, SdkTracerProvider};
use tracing::Level;
use tracing_subscriber::{
    EnvFilter, Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt,
};

/// A trace of every request would cost more than the request.
const DEFAULT_SAMPLING_RATIO: f64 = 0.01;
/// A collector that is down must not hold up the exit.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// Sends the last traces when it is dropped.
pub(crate) struct Telemetry(Option<SdkTracerProvider>);

impl Drop for Telemetry {
    fn drop(&mut self) {
        if let Some(provider) = &self.0 {
            drop(provider.shutdown_with_timeout(FLUSH_TIMEOUT));
        }
    }
}

/// Logs go to standard error: as text on a terminal, and otherwise as JSON. `BAXOS_LOG` filters
/// them. Traces are off unless `OTEL_EXPORTER_OTLP_ENDPOINT` is set. Call this inside the runtime.
pub(crate) fn start() -> anyhow::Result<Telemetry> {
    let filter = env::var("BAXOS_LOG").unwrap_or_else(|_| "warn,baxos=info".to_owned());
    let filter = EnvFilter::try_new(&filter)
        .with_context(|| format!("BAXOS_LOG={filter} is not a filter"))?;
    let logs = fmt::layer().with_writer(io::stderr);
    let logs = if io::stderr().is_terminal() {
        logs.boxed()
    } else {
        logs.json().flatten_event(true).boxed()
    };

    let exported =
        env::var("OTEL_EXPORTER_OTLP_ENDPOINT").is_ok_and(|endpoint| !endpoint.is_empty());
    let provider = exported.then(tracer_provider).transpose()?;
    let traces = provider.as_ref().map(|provider| {
        let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("baxos"));
        layer.with_filter(Targets::new().with_target("baxos", Level::DEBUG))
    });
    tracing_subscriber::registry()
        .with(logs.with_filter(filter))
        .with(traces)
        .init();
    Ok(Telemetry(provider))
}

/// A caller's decision to sample is followed. Of other work, a share is sampled.
fn tracer_provider() -> anyhow::Result<SdkTracerProvider> {
    let by_ratio = Sampler::TraceIdRatioBased(sampling_ratio()?);
    let exporter = opentelemetry_otlp::SpanExporter::builder()
        .with_tonic()
        .build();
    let exporter = exporter.context("cannot export traces to OTEL_EXPORTER_OTLP_ENDPOINT")?;
    let service = env::var("OTEL_SERVICE_NAME").unwrap_or_else(|_| "baxos".to_owned());
    Ok(SdkTracerProvider::builder()
        .with_batch_exporter(exporter)
        .with_sampler(Sampler::ParentBased(Box::new(by_ratio)))
        .with_resource(Resource::builder().with_service_name(service).build())
        .build())
}

fn sampling_ratio() -> anyhow::Result<f64> {
    let Ok(text) = env::var("OTEL_TRACES_SAMPLER_ARG") else {
        return Ok(DEFAULT_SAMPLING_RATIO);
    };
    match text.parse::<f64>() {
        Ok(ratio @ 0.0..=1.0) => Ok(ratio),
        _ => bail!("OTEL_TRACES_SAMPLER_ARG={text} is not a number from 0 to 1"),
    }
}
