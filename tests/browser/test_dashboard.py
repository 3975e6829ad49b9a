"""The dashboard in headless Chromium, on real daemons. PLAIT_SCREENSHOTS names a folder to fill."""

import os
import re

import pytest
from playwright.sync_api import expect

from tests.daemons import wait_in_step

MARKUP = '<img src=x onerror="alert(1)"><b>bold</b>'


@pytest.fixture
def laptop(start):
    daemon = start("laptop")
    daemon.call("db.create", name="notes")
    return daemon


def follow(page, *names):
    for name in names:
        page.get_by_role("link", name=re.compile(f"^{re.escape(name)}")).first.click()


def shoot(page, name):
    if folder := os.environ.get("PLAIT_SCREENSHOTS"):
        page.mouse.move(0, 0)
        page.screenshot(path=f"{folder}/{name}.png")


def write(device, store, key, value, note=None, op="put"):
    ops = [{"op": op, "store": store, "key": key, "value": value}]
    device.call("commit", db="notes", ops=ops, note=note)


def apart(devices, *writes):
    """Make the writes while no device hears of another's, then let them meet."""
    for device in devices:
        device.call("sync.pause")
    for arguments in writes:
        write(*arguments)
    for device in devices:
        device.call("sync.resume")
    wait_in_step("notes", *devices)


@pytest.fixture
def team(laptop, start):
    devices = _, phone, server = laptop, start("phone"), start("server")
    laptop.admit(phone, "notes")
    write(laptop, "prefs", "theme", "system", "Set up")
    laptop.admit(server, "notes")
    wait_in_step("notes", *devices)
    apart(
        devices,
        (phone, "todo", "milk", {"title": "Buy oat milk", "done": False}, "Shopping list"),
        (phone, "todo", "bike", {"title": "Mend the bike", "done": False}),
        (laptop, "people", "ada", {"city": "London", "born": 1815}, "Add Ada", "merge"),
    )
    write(server, "stats", "backups", 1, "Nightly backup", "increment")
    wait_in_step("notes", *devices)
    apart(
        devices,
        (laptop, "people", "grace", {"city": "New York"}, "Add Grace", "merge"),
        (laptop, "prefs", "theme", "dark", "Written on the train"),
        (phone, "prefs", "theme", "light", "Too sunny for dark"),
        (server, "stats", "backups", 1, "Nightly backup", "increment"),
    )
    write(phone, "todo", "milk", {"title": "Buy oat milk", "done": True}, "Tick off the milk")
    wait_in_step("notes", *devices)
    return devices


def test_sync_state_and_data_are_live(team, visit):
    laptop, phone, _ = team
    page = visit(laptop)
    row = page.get_by_role("row", name=re.compile("phone.*write"))
    expect(row).to_contain_text("In step")
    shoot(page, "devices")
    follow(page, "notes", "todo", "milk")
    expect(page.locator(".history li")).to_have_count(2)
    shoot(page, "data")
    write(phone, "todo", "milk", "gone off")
    expect(page.locator(".history pre").first).to_have_text("gone off")
    expect(page.locator(".keys a[aria-current]")).to_be_focused()
    follow(page, "Devices")
    phone.stop()
    expect(row).to_contain_text("Offline")


def test_conflicts_stand_side_by_side_and_a_button_keeps_one(team, visit):
    page = visit(team[0], color_scheme="dark")
    follow(page, "notes", "Conflicts")
    expect(page.locator(".side pre")).to_have_text(["dark", "light"])
    winner, loser = (side.bounding_box() for side in page.locator(".side").all())
    assert winner["y"] == loser["y"] and winner["x"] + winner["width"] <= loser["x"]
    shoot(page, "conflicts")
    page.get_by_role("button", name="from phone").press("Enter")
    expect(page.get_by_text("No conflicts")).to_be_visible()
    wait_in_step("notes", *team)
    assert [device.get("notes", "prefs", "theme") for device in team] == ["light"] * 3


def test_the_conflicting_fields_of_a_key_share_a_card(team, visit):
    laptop, phone, _ = team
    apart(
        team,
        (laptop, "people", "ada", {"city": "Paris", "born": 1816, "cat": "Puff"}, None, "merge"),
        (phone, "people", "ada", {"city": "Rome", "born": 1817}, None, "merge"),
    )
    page = visit(laptop)
    follow(page, "notes", "Conflicts")
    card = page.locator(".conflict", has_text="people")
    expect(card.locator("p.key")).to_have_text(["ada / born", "ada / city"])
    shoot(page, "fields")
    card.get_by_role("button", name="from phone").first.dblclick()
    expect(card).to_have_count(0)
    assert laptop.get("notes", "people", "ada") == {"city": "Rome", "born": 1817, "cat": "Puff"}
    expect(page.locator(".conflict")).to_have_count(1)


def test_the_graph_has_a_lane_for_each_device_and_members_have_roles(team, visit):
    laptop, _, server = team
    page = visit(laptop, device_scale_factor=1.5)
    follow(page, "notes", "Graph")
    expect(page.locator(".lane text")).to_have_text(["laptop", "phone", "server"])
    entries = laptop.call("log", db="notes", reverse=True)["entries"]
    lanes = page.locator(".lane text").all()
    lane_of = {device.id: lane.get_attribute("x") for device, lane in zip(team, lanes, strict=True)}
    dots = [dot.get_attribute("cx") for dot in page.locator(".graph circle").all()]
    assert dots == [lane_of[entry["identity"]] for entry in entries]
    expect(page.locator(".edge")).to_have_count(sum(len(entry["next"]) for entry in entries))
    expect(page.locator(".chips .state")).to_have_text(["In step"] * 2)
    shoot(page, "graph")

    follow(page, "Members")
    expect(page.get_by_role("row", name=laptop.id)).to_contain_text("admin:1")
    laptop.call("member.set", db="notes", device=server.id, role="revoked")
    expect(page.get_by_role("row", name=server.id)).to_contain_text("revoked")
    shoot(page, "members")


def test_a_long_graph_is_paged(laptop, visit):
    for number in range(120):
        laptop.put("notes", "s", "k", number)
    page = visit(laptop)
    follow(page, "notes", "k")
    expect(page.locator(".history pre").first).to_have_text("119")
    page.get_by_role("button", name="Older").click()
    expect(page.locator(".history pre").first).to_have_text("99")
    follow(page, "Graph")
    expect(page.locator(".entries li")).to_have_count(100)
    page.get_by_role("button", name="Older").click()
    expect(page.locator(".entries li")).to_have_count(21)
    expect(page.locator(".entries li").last).to_contain_text("root")


def test_stored_text_stays_text_and_numbers_stay_exact(laptop, visit):
    key = MARKUP + "&key=#%\0"
    write(laptop, MARKUP, key, MARKUP + "\u202e", MARKUP)
    write(laptop, MARKUP, "numbers", [2**64 + 1, 1.0, 1])
    laptop.call("db.rename", db="notes", name=MARKUP)
    page = visit(laptop)
    follow(page, "<img")
    expect(page.locator(".preview").last).to_have_text("[18446744073709551617, 1.0, 1]")
    page.locator(".keys a").first.click()
    expect(page.locator(".details h2.key")).to_have_text(key.replace("\0", "\\u0000"))
    expect(page.locator(".details pre")).to_have_text([MARKUP + "\\u202e"] * 2)
    expect(page.locator("main img, b")).to_have_count(0)
    shoot(page, "markup")
    follow(page, "Graph")
    expect(page.locator(".entries")).to_contain_text(MARKUP)
    expect(page.locator("main img, b")).to_have_count(0)


def test_100_000_keys_by_keyboard_alone(laptop, visit):
    for first in range(0, 100_000, 10_000):
        numbers = range(first, first + 10_000)
        ops = [{"op": "put", "store": "big", "key": f"k{n:06}", "value": n} for n in numbers]
        laptop.call("commit", db="notes", ops=ops)
    page = visit(laptop)
    keys, press = page.locator(".keys .key"), page.keyboard.press
    expect(page.locator("#places a")).to_have_count(2)
    for key in ("Tab", "Tab", "Tab", "Enter"):
        press(key)
    expect(keys).to_have_count(50)
    press("/")
    page.keyboard.type("k0987")
    expect(keys.first).to_have_text("k098700")
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        press(key)
    expect(page.locator(".details pre").first).to_have_text("98701")
    for _ in range(50):
        press("Tab")
    expect(page.get_by_role("button", name="Next")).to_be_focused()
    press("Enter")
    expect(keys.first).to_have_text("k098750")
    shoot(page, "many-keys")
    press("Shift+Tab")
    press("Enter")
    expect(keys.first).to_have_text("k098700")


def test_light_and_dark_follow_the_system_or_the_button(laptop, visit):
    page = visit(laptop, color_scheme="dark", viewport={"width": 420, "height": 760})
    body, light, dark = page.locator("body"), "rgb(246, 246, 249)", "rgb(17, 18, 24)"
    expect(body).to_have_css("background-color", dark)
    page.get_by_role("button", name="Theme").click()
    expect(body).to_have_css("background-color", light)
    expect(page.get_by_text("Only on this device")).to_be_visible()
    shoot(page, "narrow")


def test_a_stopped_daemon_is_shown_until_it_is_back(laptop, visit):
    page = visit(laptop)
    expect(page.get_by_role("heading", name="notes")).to_be_visible()
    laptop.stop()
    expect(page.get_by_role("alert")).to_contain_text("not running")
    laptop.start()
    expect(page.get_by_role("alert")).to_be_empty()
