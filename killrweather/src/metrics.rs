//! One node's numbers, for Prometheus. No label names a station, so their count is fixed.

use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

const LATENCY_BUCKETS: [f64; 13] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

pub struct Metrics {
    registry: Registry,
    pub readings_stored: IntCounter,
    pub readings_repeated: IntCounter,
    pub readings_refused: IntCounter,
    pub fields_ignored: IntCounter,
    pub request_seconds: HistogramVec,
    pub responses: IntCounterVec,
    pub commit_seconds: Histogram,
    pub forwards: IntCounter,
    pub shards: IntGauge,
    pub members: IntGaugeVec,
    pub incarnation: IntGauge,
    pub active_stations: IntGauge,
    pub passivations: IntCounter,
    pub cache_bytes: IntGauge,
    pub checkpoints: IntCounter,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let latency = |name, help| HistogramOpts::from(options(name, help)).buckets(LATENCY_BUCKETS.into());
        let counter = |name, help| register(&registry, IntCounter::with_opts(options(name, help)));
        let gauge = |name, help| register(&registry, IntGauge::with_opts(options(name, help)));
        let request_seconds = latency("request_duration_seconds", "Time to the start of the HTTP reply, by route.");
        let commit_seconds = latency("commit_duration_seconds", "Time that a group commit takes, sync included.");
        let responses = options("responses_total", "HTTP replies, by class of status.");
        let members = options("members", "Members that this node knows of, by status.");
        Self {
            readings_stored: counter("readings_stored_total", "New readings made durable in this node's shards."),
            readings_repeated: counter("readings_repeated_total", "Readings that this node's shards already had."),
            readings_refused: counter("readings_refused_total", "Readings, rows and lines refused as bad input."),
            fields_ignored: counter("fields_ignored_total", "Uploaded fields that are not one of our types."),
            request_seconds: register(&registry, HistogramVec::new(request_seconds, &["route"])),
            responses: register(&registry, IntCounterVec::new(responses, &["class"])),
            commit_seconds: register(&registry, Histogram::with_opts(commit_seconds)),
            forwards: counter("forwards_total", "Requests to stations that this node sent on to their owner."),
            shards: gauge("shards", "Shards that this node owns."),
            members: register(&registry, IntGaugeVec::new(members, &["status"])),
            incarnation: gauge("incarnation", "This node's member number. It changes when the node loses its lease."),
            active_stations: gauge("active_stations", "Stations in this node's memory."),
            passivations: counter("passivations_total", "Stations dropped from memory, being idle or for room."),
            cache_bytes: gauge("cache_bytes", "Memory that this node's stations take."),
            checkpoints: counter("checkpoints_total", "Checkpoints that this node has finished."),
            registry,
        }
    }

    /// For a part of the node that keeps its own numbers.
    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        register(&self.registry, IntGauge::with_opts(options(name, help)))
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        register(&self.registry, IntCounter::with_opts(options(name, help)))
    }

    /// One of several metrics that differ only in the value of `label`.
    pub fn labelled<M: Collector + Clone + 'static>(
        &self,
        make: fn(Opts) -> prometheus::Result<M>,
        name: &str,
        help: &str,
        (label, value): (&str, &str),
    ) -> M {
        register(&self.registry, make(options(name, help).const_label(label, value)))
    }

    /// In Prometheus's text format.
    pub fn render(&self) -> String {
        prometheus::TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("killrweather")
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("a valid metric name");
    registry.register(Box::new(metric.clone())).expect("a new metric name");
    metric
}
