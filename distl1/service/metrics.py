"""What `/metrics` tells Prometheus."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from distl1.service.cluster import Cluster
from distl1.service.database import Database


class Metrics:
    def __init__(self, database: Database, cluster: Cluster) -> None:
        self._database, self._registry = database, CollectorRegistry()
        self._jobs = Gauge("distl1_jobs", "Jobs by state.", ["state"], registry=self._registry)
        workers = Gauge("distl1_workers", "Dask workers.", registry=self._registry)
        workers.set_function(lambda: cluster.workers)
        self.iterations = Counter(
            "distl1_iterations", "Iterations run by all jobs.", registry=self._registry
        )
        self.attempts = Histogram(
            "distl1_attempt_seconds",
            "How long attempts ran, by the state in which they left their job.",
            ["state"],
            buckets=(0.1, 1, 10, 60, 600, 3600, 6 * 3600),
            registry=self._registry,
        )
        self.requests = Histogram(
            "distl1_request_seconds",
            "Time to answer an HTTP request.",
            ["handler", "status"],
            buckets=(0.005, 0.02, 0.05, 0.2, 1, 10),
            registry=self._registry,
        )

    def text(self) -> bytes:
        for state, count in self._database.counts().items():
            self._jobs.labels(state).set(count)
        return generate_latest(self._registry)
