import json
import re

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.parts import program
from tests.support.servers import gpu_site, pinned_body
from tests.support.service import Service, task

START = 1_767_225_600
MODEL = '<img src=x onerror="document.title=1">'
SOURCE = "</li><script>document.title=2</script>" + "W" * 120
CLASS = '"><b id=bold>sums</b>'
READ_KEY = "clé-de-lecture"
SITE = f"""
[site]
name = "rooftop"
base_load_w = 500
battery_capacity_j = 1e6
battery_initial_j = 5e5
outlook_horizon_s = 600

[keys]
read = ["{READ_KEY}"]
gateway = ["gateway-key"]
telemetry = ["telemetry-key"]

[[models]]
name = {json.dumps(MODEL)}
parameters = 1e9
layers = 48
attention_dim = 2048

[[models]]
name = "large"
parameters = 1e10
layers = 48
attention_dim = 2048

[[task_classes]]
name = {json.dumps(CLASS)}
theta = {{ ease = 1.9, skills = 50 }}
"""
SPILLING = """[document.documentElement, ...document.querySelectorAll('.card, .rows')]
    .filter(node => node.scrollWidth > node.clientWidth).map(node => node.outerHTML.slice(0, 80))"""

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(), []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message))
    yield page
    page.close()
    assert faults == []


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    """Ten minutes of 400 W against 500 W; then three easy tasks and a hard one arrive."""
    with Service(tmp_path_factory.mktemp("page"), SITE, clock="replay") as service:
        reading = {"source": SOURCE, "at": START + 600, "energy_j": 240_000, "interval_s": 600}
        service.post("/v1/harvest", reading, headers={"Authorization": "Bearer telemetry-key"})
        tasks = [task(ease, at=START + 600) for ease in (1.9, 1.9, 1.9, 1.7)]
        service.post("/v1/dispatch/batch", {"tasks": tasks}, headers={"Authorization": "Bearer gateway-key"})
        yield service


def enter(page, key):
    expect(page.get_by_label("API key")).to_be_focused()
    page.keyboard.insert_text(key)
    page.keyboard.press("Enter")


@pytest.fixture
def unlocked(page, keyed):
    page.goto(keyed.url)
    enter(page, READ_KEY)
    expect(page.locator("#figures")).to_be_visible()
    return page


def test_a_key_is_asked_for_checked_kept_and_forgotten(page, keyed):
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    assert "rooftop" not in page.goto(keyed.url).text()
    enter(page, "not-the-key")
    expect(page.get_by_text("does not know that key")).to_be_visible()
    enter(page, "telemetry-key")
    expect(page.get_by_text("Use a read or gateway key")).to_be_visible()
    enter(page, READ_KEY)
    expect(page).to_have_title("rooftop · thinkwatt")
    page.reload()
    page.get_by_role("button", name="Forget key").click()
    expect(page.locator("#figures")).to_be_hidden()
    page.reload()
    expect(page.get_by_label("API key")).to_be_visible()
    paths = {url.removeprefix(keyed.url) for url in urls}
    assert paths == {"/", "/v1/status", "/v1/outlook", "/v1/models", "/v1/history", "/v1/servers"}


def test_the_figures_are_the_sites(unlocked):
    for selector, text in {
        "#used": "83.3 Wh",
        "#used-basis": "estimated",
        "#renewable": "100%",
        "#bought": "0 kWh",
        "#saved": "0 kWh",
        "#power": "On the battery",
        "#now dd": ["400 W", "500 W", "0.122 kWh, 44% full"],
        "#trend": "Over 10 min, supply was 100 W below load on average.",
        "#chart-title": "The last 10 min",
        "#chart h3": ["Battery charge"],
        "#models .note": [
            re.compile(r"^75% · 3 tasks · 0.259\sWh"),
            re.compile(r"^25% · 1 task · 0.263\sWh"),
        ],
        "#outlook dd": ["0 kWh", "0 kWh", "0%", "16.7 Wh"],
    }.items():
        expect(unlocked.locator(selector)).to_have_text(text)
    expect(unlocked.locator("#method")).to_contain_text("the mean and spread of the last 10")
    expect(unlocked.locator("#baseline")).to_contain_text(re.compile("same tasks.*an estimate"))
    expect(unlocked.locator("#servers-card:visible, #grid-card:visible")).to_have_count(0)
    unlocked.get_by_label("Outlook horizon").select_option("86400")
    expect(unlocked.locator("#outlook dd")).to_have_text(["2.28 kWh", "2.28 kWh", "100%", "2.4 kWh"])
    expect(unlocked.locator("#caveats")).to_contain_text("Short history")


def test_a_task_is_quoted_by_keyboard_alone(unlocked):
    def tab_to(label):
        for _ in range(8):
            unlocked.keyboard.press("Tab")
            if unlocked.get_by_label(label).evaluate("node => node.matches(':focus-visible')"):
                return
        pytest.fail(f"Tab does not reach {label}")

    tab_to("Task class")
    unlocked.keyboard.press("End")
    tab_to(re.compile("^Ease"))
    unlocked.keyboard.type("1.7\n")
    # The paper's hardest task: 7,840 tokens and 947 J on the large model, against 1,023 J on the small.
    expect(unlocked.get_by_role("status")).to_have_text("Use large with a thinking budget of 7,841 tokens.")
    cards = unlocked.locator("#candidates li")
    expect(cards).to_contain_text(
        [re.compile(r"Chosen0.263\sWh \(947\sJ"), re.compile(r"More energy.*1.02\skJ.*J more")]
    )

    tab_to("Deadline")
    unlocked.keyboard.type("5\n")
    expect(unlocked.get_by_role("status")).to_contain_text(re.compile("No quote.* 24 would work"))
    expect(cards).to_contain_text(["Too slow", "Too slow"])

    tab_to("Error tolerance")
    unlocked.keyboard.type("1\n")
    expect(unlocked.get_by_role("status")).to_contain_text("No quote: tolerance")
    expect(cards).to_have_count(0)


def test_names_stay_text_and_fit_a_phone(unlocked):
    unlocked.set_viewport_size({"width": 320, "height": 640})
    unlocked.get_by_role("button", name="Quote").click()
    for selector, name in {
        "#answer": MODEL,
        "#candidates": MODEL,
        "#models": MODEL,
        "#sources": SOURCE,
    }.items():
        expect(unlocked.locator(f"{selector} bdi").first).to_have_text(name)
    expect(unlocked.get_by_label("Task class")).to_have_value(CLASS)
    expect(unlocked.locator("main img, main script, #bold")).to_have_count(0)
    expect(unlocked).to_have_title("rooftop · thinkwatt")
    assert unlocked.evaluate(SPILLING) == []


def test_a_gpu_site_shows_its_past_servers_queue_signal_and_saving(page, tmp_path):
    """For an hour, one server idles at 100 W while the other is off, and a kWh costs 0.30."""
    site = gpu_site(2, site="battery_capacity_j = 0\nstale_after_s = 7200", more="off_w = 0\nwake_s = 5")
    with Service(tmp_path, site.replace('"m2"', json.dumps(MODEL)), clock="replay") as service:
        points = [{"start": START, "end": START + 7200, "value": 0.3}]
        service.post("/v1/grid", {"signal": "price", "currency": "EUR", "points": points})
        service.post("/v1/harvest", {"source": "roof", "at": START, "power_w": 0})
        service.post("/v1/dispatch", pinned_body(86_400, defer=True, at=START))
        service.post("/v1/harvest", {"source": "roof", "at": START + 3600, "power_w": 0})
        saving = service.get("/v1/status")["saving"]
        assert 0.5 * 360_000 < saving["saved_j"] <= 360_000
        page.set_viewport_size({"width": 320, "height": 640})
        page.goto(service.url)
        for selector, text in {
            "#saved": f"{saving['saved_j'] / 3600:.3g}",
            "#saved-note": f"{saving['saved_cost']:.2g} EUR less",
            "#baseline": re.compile("least-busy balancer.*still wait are not counted"),
            "#renewable": "0%",
            "#signals": "0.3 EUR/kWh",
            "#queue": "1 waiting",
            "#servers li": ["idle", re.compile(f"{re.escape(MODEL)}.*may be off")],
        }.items():
            expect(page.locator(selector)).to_contain_text(text)
        expect(page.locator("#chart h3")).to_have_text(["Tasks waiting", "Busy servers", "Price, EUR/kWh"])
        expect(page.locator("#now")).not_to_contain_text("Battery")
        expect(page.locator("#quote")).to_be_hidden()
        assert not re.search("NaN|null|undefined|<img", page.inner_html("#figures"))
        assert page.evaluate(SPILLING) == []


def test_a_loss_is_called_one(unlocked, keyed):
    status = keyed.http.get("/v1/status", headers={"Authorization": "Bearer gateway-key"}).json()
    status["saving"] |= {"bought_j": 4.5e6, "baseline_bought_j": 3.6e6, "saved_j": -9e5}
    unlocked.route("**/v1/status", lambda route: route.fulfill(json=status))
    expect(unlocked.locator("#saved .bad")).to_have_text("−0.25 kWh")
    expect(unlocked.locator("#saved-note")).to_have_text("Bought 25% more than the baseline")


def test_a_failed_outlook_leaves_the_rest_standing(unlocked):
    unlocked.route("**/v1/outlook*", lambda route: route.fulfill(status=502, body="<h1>Bad Gateway</h1>"))
    expect(unlocked.locator("#caveats")).to_contain_text(re.compile("No outlook.*502"))
    expect(unlocked.locator("#outlook")).to_be_hidden()
    expect(unlocked.locator("#trouble")).to_be_hidden()


def test_an_empty_site_fills_in_goes_down_and_comes_back(page, tmp_path):
    with Service(tmp_path, "[site]\nbase_load_w = 500", clock="replay") as service:
        page.goto(service.url)
        for text in (
            "No meter has reported",
            "No task has started",
            "an outlook needs 300 s",
            "The chart starts",
        ):
            expect(page.get_by_text(text)).to_be_visible()
        expect(page.get_by_label("API key")).to_be_hidden()
        assert not re.search("NaN|null|undefined", page.inner_text("body"))

        for at, watts, running_on in ((START, 100, "Buying energy"), (START + 60, 2000, "On renewables")):
            service.post("/v1/harvest", {"source": "roof", "at": at, "power_w": watts})
            expect(page.locator("#power")).to_have_text(running_on)
        expect(page.locator("#chart .line.supply, #chart .line.load")).to_have_count(2)
        expect(page.locator("#bought")).to_have_text("6.67 Wh")

        service.site_path.write_text("[site]\nbase_lode_w = 5")
        expect(page.locator("#site-file")).to_contain_text("base_lode_w")
        service.site_path.write_text("[site]\nbase_load_w = 500")

        service.stop()
        expect(page.locator("#trouble")).to_contain_text("does not answer. The figures below are from")
        expect(page.locator("#figures")).to_have_class("old")
        service.start()
        expect(page.locator("#trouble")).to_be_hidden()
        expect(page.locator("#site-file")).to_be_hidden()
