"""Simulated `epfl` sites on one broker and one database. Only what a real site would run is counted."""

import time
from collections import Counter
from contextlib import ExitStack

import psutil
import pytest

from chargetwin import new_site
from tests.support.live import Running
from tests.support.programs import wait_for
from tests.support.servers import Nats, Postgres, live_table, query

pytestmark = pytest.mark.benchmark

SECONDS = 120
SIZE = "SELECT sum(pg_total_relation_size(relid))::float FROM pg_stat_user_tables"


def family(pid):
    return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]


def measure(folder, count):
    """Each figure is for one site."""
    folder.mkdir()
    with Nats(folder / "nats") as broker, Postgres() as database, ExitStack() as stack:
        runs = []
        for number in range(count):
            site = new_site(folder / f"site{number}")
            site.write_text(site.read_text() + live_table(broker) + f'[store]\nurl = "{database.url}"\n')
            runs.append(stack.enter_context(Running(site.parent, "--control", "follower", "--simulate")))
            wait_for(lambda: runs[-1].health()[0] == 200, "a healthy site", 300)
        time.sleep(30)
        groups = {part: [p for run in runs for p in family(run.pid(part))] for part in ("control", "store")}
        groups |= {"broker": family(broker.process.pid), "database": family(database.process.pid)}

        def totals():
            cpu = {
                f"{name} cores": sum(sum(p.cpu_times()[:2]) for p in group if p.is_running())
                for name, group in groups.items()
            }
            journal = sum(
                file.stat().st_size
                for file in (folder / "nats").glob("**/streams/*/msgs/*.blk")
                if "KV_" not in str(file)
            )
            [(messages,)], [(size,)] = (
                query(database.url, "SELECT count(*) FROM chargetwin.messages"),
                query(database.url, SIZE),
            )
            return Counter(cpu | {"messages/s": messages, "journal B/s": journal, "database B/s": size})

        before = totals()
        time.sleep(SECONDS)
        figures = {name: (value - before[name]) / SECONDS / count for name, value in totals().items()}
        processes = [process for run in runs for process in family(run.process.pid)]
        figures["MB"] = sum(process.memory_full_info().pss for process in processes) / 2**20 / count
        figures["broker MB"] = groups["broker"][0].memory_info().rss / 2**20 / count
        assert all(run.health()[0] == 200 and len(run.logged("term")) == 1 for run in runs)
        assert query(database.url, "SELECT FROM chargetwin.events WHERE kind = 'gap'") == []
    print(f"\n{count} sites, each: " + ", ".join(f"{value:.4g} {name}" for name, value in figures.items()))
    return figures


def test_a_site_among_twenty_costs_no_more_than_one_alone(tmp_path):
    alone, among = measure(tmp_path / "one", 1), measure(tmp_path / "many", 20)
    assert among["control cores"] <= 1.5 * alone["control cores"]
    assert among["messages/s"] == pytest.approx(alone["messages/s"], rel=0.1)
