import subprocess
import sys
from pathlib import Path

import anyio
import pytest

from plait.client import ConflictError, NotRunningError, aio

ROOT = Path(__file__).parents[2]


def on_both_loops(test):
    @pytest.mark.parametrize("backend", ["trio", "asyncio"])
    def run(backend, laptop, db):
        async def connected():
            with anyio.fail_after(60):
                async with aio.connect(laptop.home) as client:
                    await test(client, await client.database(db))

        anyio.run(connected, backend=backend)

    return run


@on_both_loops
async def test_stores_transactions_and_listings(client, notes):
    first = await notes.kv("prefs").put("theme", "dark")
    async with notes.transaction(note="both") as tx:
        await tx.doc("people").merge("ada", {"city": "London"})
        await tx.kv("prefs").update(theme="light", size=1.0)
        row = await tx.table("tasks").insert({"title": "milk"})
        assert await tx.table("tasks").get(row) == {"title": "milk"}
    assert [item async for item in notes.kv("prefs").scan()] == [("size", 1.0), ("theme", "light")]
    assert await notes.at(first).kv("prefs").get("theme") == "dark"
    assert [each.entry async for each in notes.history("prefs", "theme")] == [tx.entry, first]
    with pytest.raises(ConflictError):
        async with notes.transaction(expect=[("prefs", "theme", None)]) as tx:
            await tx.kv("prefs").put("theme", "lost")
    await notes.kv("prefs").clear()
    assert await notes.kv("prefs").get("size") is None
    with pytest.raises(TypeError, match="await"):
        notes.kv("prefs")["theme"] = "never sent"


@on_both_loops
async def test_a_slow_call_holds_up_no_other_and_can_be_cancelled(client, notes):
    async with anyio.create_task_group() as slow:
        slow.start_soon(notes.wait_for_sync, 600)
        async with anyio.create_task_group() as tasks:
            for _ in range(200):
                tasks.start_soon(notes.counter("stats").increment, "edits")
        slow.cancel_scope.cancel()
    assert await notes.counter("stats").value("edits") == 200


@on_both_loops
async def test_a_watch_survives_cancelling_and_ends_when_closed(client, notes):
    async def drain():
        assert [change async for change in changes] == []

    changes = await notes.watch("prefs")
    with anyio.move_on_after(0.02):
        await anext(changes)
    assert await changes.poll(0) is None
    await notes.kv("prefs").put("theme", "dark")
    assert (await anext(changes)).value == "dark"
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(drain)
        await anyio.wait_all_tasks_blocked()
        changes.close()


@on_both_loops
async def test_a_pipeline_larger_than_the_socket_buffers(client, notes):
    op = {"op": "put", "store": "s", "key": "k", "value": "x" * 500_000}
    calls = [("commit", {"db": notes.id, "ops": [op]}), ("scan", {"db": notes.id, "store": "s"})]
    results = await client.pipeline(calls * 6)
    assert [page["items"][0]["value"] for page in results[1::2]] == [op["value"]] * 6


@pytest.mark.parametrize("backend", ["trio", "asyncio"])
def test_a_watch_resumes_after_a_restart(backend, start):
    daemon = start("laptop")

    async def scene():
        async with aio.connect(daemon.home) as client:
            notes = await client.database((await client.create("notes")).id)
            async with await notes.watch("prefs") as changes:
                daemon.stop()
                with pytest.raises(NotRunningError):
                    await client.status()
                assert await changes.poll(0.05) is None
                daemon.start()
                await notes.kv("prefs").put("theme", "dark")
                assert (await changes.poll(30)).value == "dark"

    anyio.run(scene, backend=backend)


TYPED_PROGRAM = """
from typing import assert_type
from plait.client import Change, Database, Store, Value, aio, connect

class Best(Store):
    type = "max"
    def offer(self, key: str, score: int) -> str | None:
        return self.apply("offer", key, score)

def blocking() -> None:
    with connect() as plait:
        notes = assert_type(plait.database("notes"), Database)
        assert_type(notes.kv("prefs").read("theme"), Value)
        assert_type(notes.open(Best, "scores"), Best)
        with notes.transaction() as tx:
            assert_type(tx.table("tasks").insert({}), str)
            tx.counter("stats").increment("edits", "one")  # type: ignore[arg-type]
        assert_type(notes.watch().poll(1), Change | None)

async def awaiting() -> None:
    async with aio.connect() as plait:
        notes = assert_type(await plait.database("notes"), aio.Database)
        assert_type(await notes.counter("stats").value("edits"), int)
        notes.kv("prefs").put("theme", "dark")  # type: ignore[unused-coroutine]
        async for change in assert_type(await notes.watch(), aio.Watch):
            assert_type(change, Change)
"""


def test_a_type_checker_tells_the_two_clients_apart(tmp_path):
    (tmp_path / "plait").mkdir()
    for folder in ("client", "config", "protocol"):
        (tmp_path / "plait" / folder).symlink_to(ROOT / folder)
    (tmp_path / "program.py").write_text(TYPED_PROGRAM)
    command = [sys.executable, "-m", "mypy", "--strict", "program.py", ROOT / "examples/todo.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
