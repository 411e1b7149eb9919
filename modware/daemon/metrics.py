"""A service's status as Prometheus metrics."""

from collections.abc import Iterator
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    Metric,
    SummaryMetricFamily,
)
from prometheus_client.registry import Collector

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class _Status(Collector):
    def __init__(self, status: dict[str, Any]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        info = GaugeMetricFamily("modware_info", "This process", labels=("role", "name", "version"))
        info.add_metric((status["role"], status["name"], status["version"]), 1)
        yield info
        yield GaugeMetricFamily("modware_healthy", "As /health says", status["healthy"])
        yield GaugeMetricFamily("modware_ready", "As /ready says", status["ready"])
        if "rotations_stuck" in status:
            stuck = len(status["rotations_stuck"])
            yield GaugeMetricFamily("modware_rotations_stuck", "Past the grace period", stuck)
        sessions = sum(peer["up"] for peer in status["peers"])
        yield GaugeMetricFamily("modware_sessions", "Sessions with proxies", sessions)
        if "keyserver" in status:
            up = status["keyserver"]["up"]
            yield GaugeMetricFamily("modware_keyserver_up", "Session with the KeyServer", up)
        events = CounterMetricFamily(
            "modware_events", "Drops, refusals and state changes", labels=("reason", "subject")
        )
        for counter in status["counters"]:
            events.add_metric((counter["reason"], counter["subject"]), counter["count"])
        yield events
        carried = CounterMetricFamily(
            "modware_link_bytes", "Without TCP and IP headers", labels=("peer", "direction")
        )
        for link in status["links"]:
            for direction in ("sent", "received"):
                carried.add_metric((link["name"], direction), link[f"bytes_{direction}"])
        yield carried
        if "devices" in status:
            yield from self._devices()
        if status.get("streams"):
            yield from self._streams()

    def _streams(self) -> Iterator[Metric]:
        by = ("stream",)
        up = GaugeMetricFamily("modware_stream_up", "Attempts to open it succeed", labels=by)
        now = GaugeMetricFamily("modware_stream_connections", "Open now", labels=by)
        opened = CounterMetricFamily("modware_stream_opened", "Connections opened", labels=by)
        failures = CounterMetricFamily("modware_stream_failures", "Not opened", labels=by)
        carried = CounterMetricFamily("modware_stream_bytes", "Carried", labels=(*by, "direction"))
        for stream in self._status["streams"]:
            name = (stream["name"],)
            up.add_metric(name, stream["up"])
            now.add_metric(name, stream["connections"])
            opened.add_metric(name, stream["opened"])
            failures.add_metric(name, stream["failures"])
            for direction in ("to_device", "from_device"):
                carried.add_metric((*name, direction), stream[f"bytes_{direction}"])
        yield from (up, now, opened, failures, carried)

    def _devices(self) -> Iterator[Metric]:
        by = ("device",)
        up = GaugeMetricFamily("modware_device_up", "Device connection or route", labels=by)
        replies = SummaryMetricFamily("modware_reply_seconds", "Answered requests", labels=by)
        failures = CounterMetricFamily("modware_failures", "Unanswered requests", labels=by)
        age = GaugeMetricFamily("modware_last_reply_age_seconds", "Since a reply", labels=by)
        ready = GaugeMetricFamily("modware_device_ready", "Requests get answers", labels=by)
        down = GaugeMetricFamily("modware_unit_down", "It keeps failing", labels=(*by, "unit"))
        for device in self._status["devices"]:
            name = (device["name"],)
            up.add_metric(name, device["up"])
            ready.add_metric(name, device["ready"])
            for unit in device.get("units_down") or device.get("units_failing", ()):
                down.add_metric((*name, str(unit)), 1)
            replies.add_metric(name, device["replies"], device["reply_seconds"])
            failures.add_metric(name, device["failures"])
            if device["last_reply_age"] is not None:
                age.add_metric(name, device["last_reply_age"])
        yield from (up, ready, down, replies, failures, age)


def render(status: dict[str, Any]) -> bytes:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Status(status))
    return generate_latest(registry)
