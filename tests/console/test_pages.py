"""The console in headless Chromium."""

import time

from selenium.webdriver.common.by import By

from keyserver.fleet import enrollment, health, problems
from keyserver.storage import schema
from modware.protocol.control import Part, RecentRefusal, Report
from tests.console.rig import get, invent_fleet, start_console, text_of
from tests.support.master import write
from tests.support.tools import until

HOSTILE = "<img src=x onerror=document.title='run'>\"'</text></svg><script>1</script>{{7*7}}\u202e"


def shows(browser, selector, words):
    until(lambda: any(words in text for text in text_of(browser, selector)), 60, words)


def test_the_first_screen_follows_a_real_plant_without_being_reloaded(local, device, browser):
    master = local.start_all({"name": "pump", "url": device.url}, access="read")
    console = start_console(local)
    browser.get_log("browser")
    browser.get(console.url)
    shows(browser, ".line.ok title", "hmi to plc1: up")
    shows(browser, ".line.ok title", "plc1 to pump: working")
    assert text_of(browser, "h1") == ["✓ No problem is reported"]

    master.ask(write(40, 1))
    device.stop()
    shows(browser, ".findings tr:first-child", "plc1 device pump: cannot connect")
    assert text_of(browser, ".line.problem") == ["plc1 to pump: failing ✕"]
    assert browser.title.startswith("(")
    order = "return document.querySelector('.findings').offsetTop < document.querySelector('figure').offsetTop"
    assert browser.execute_script(order)
    fetched = browser.execute_script(
        "return performance.getEntriesByType('resource').map(e => e.name)"
    )
    assert all(url.startswith(console.url) for url in fetched) and not browser.get_log("browser")

    local.stop(local.server)
    shows(browser, ".line.problem title", "hmi to plc1: down")
    shows(browser, ".findings", "not in touch with the KeyServer")
    assert text_of(browser, ".line.unknown title") == ["plc1 to pump: not known"]
    local.stop(local.keyserver)
    shows(browser, ".findings tr:first-child", "No KeyServer is running")

    browser.get(f"{console.url}/proxies/plc1")
    assert "At plc1, hmi may read on every device." in text_of(browser, "td")
    assert "client hmi, unit 1, function 6, addresses 40, device pump" in text_of(browser, "td")
    assert not browser.find_element(By.ID, "stale").is_displayed()
    local.stop(console)
    until(browser.find_element(By.ID, "stale").is_displayed)


def test_a_proxys_text_stays_text_on_every_page(local, browser):
    invent_fleet(local, 1)
    part = Part(HOSTILE, HOSTILE, HOSTILE)
    report = Report(HOSTILE, (HOSTILE,), (HOSTILE,), (RecentRefusal("x", HOSTILE),), *[(part,)] * 3)
    health.record(local.data_dir.store, {("plc0", ""): health.Received(time.time(), report)})
    with local.change() as change:
        problems.record_mac(change, "plc0", HOSTILE)
    url = start_console(local).url
    for path in ("/", "/problems", "/proxies", "/proxies/plc0", "/history", f"/?q={HOSTILE[:-1]}"):
        browser.get(url + path)
        [body] = text_of(browser, "body")
        assert HOSTILE[:-1] in body and "\u202e" not in body, path
        assert text_of(browser, "img, body script") == [] and browser.title != "run"


def test_a_large_fleet_shows_its_faults_first_and_can_be_searched(local, browser):
    invent_fleet(local, 1000, broken={777, 901})
    console = start_console(local)
    browser.get(console.url)
    assert text_of(browser, "h1") == ["✕ 2 problems"]
    assert text_of(browser, ".box.problem .name") == ["plc777", "meter777", "plc901", "meter901"]
    assert text_of(browser, ".pager span") == ["Page 1 of 84"]
    for path in ("/", "/proxies", "/keys", "/history", "/problems"):
        assert len(get(console.address.port, path).text) < 100_000

    for words in ("METER512", "hmi512"):
        box = browser.find_element(By.NAME, "q")
        box.clear()
        box.send_keys(words + "\n")
        shows(browser, "main p", words)
        assert text_of(browser, ".box .name") == ["plc512", "meter512", "hmi512"]
    browser.get(f"{console.url}/history?q=allow+hmi99")
    assert len(text_of(browser, "tbody tr")) == 11
    for words in ("%25", "_", "'+OR+1=1+--", "%00"):
        assert "Nothing matches" in get(console.address.port, f"/history?q={words}").text
    for page in ("0", "-1", "9" * 5000, "%C2%B2", "x"):
        assert get(console.address.port, f"/history?page={page}").status == 200
    assert "did you mean plc5?" in get(console.address.port, "/proxies/PLC5").text


def test_a_stuck_rotation_is_a_problem_and_heads_the_keys(local, browser):
    invent_fleet(local, 3)
    with local.change() as change:
        enrollment.ask_to_rotate(change, "plc2")
        change.db.execute(schema.history.update().values(time=change.now - 8 * 86400))
        change.db.execute(schema.keys.update().values(created=change.now - 400 * 86400))
    url = start_console(local).url
    browser.get(url)
    assert "rotation" in text_of(browser, ".findings")[0]
    browser.get(f"{url}/keys")
    first = text_of(browser, "tbody tr")[0]
    assert first.startswith("plc2") and first.endswith("400 d ✕ stuck, waiting for plc2")
