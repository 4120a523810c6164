"""The report as headless Chromium shows it. Every request but for the page itself is refused before it is sent."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright
from scipy import stats

from algorithms import PGAIS, MonteCarlo, Run
from algorithms.analysis.report import headline
from rare_gym import ActionNoise
from tests.problems import FIXTURES, normal_sum, pushed
from tests.surrogates import problems as with_surrogate

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = ["--disable-quic", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
SCREENS = {"phone": {"width": 360, "height": 640}, "desktop": {"width": 1280, "height": 720}}
MARKUP = '<img src="http://localhost/x" onerror="alert(1)"></td></table><script>alert(2)</script>&amp;'
LONG_NAME = "_".join(["LateralAccelerationSensor"] * 4)
# Whatever reaches past the window, unless it lies in a box that scrolls by itself.
OVERFLOWING = """() => {
    const width = document.documentElement.clientWidth
    const scrolls = one => one && (getComputedStyle(one).overflowX == "auto" || scrolls(one.parentElement))
    const spills = one => one.getBoundingClientRect().left + Math.max(one.offsetWidth, one.scrollWidth) > width + 1
    const all = [...document.querySelectorAll("body, body *")]
    return all.filter(one => !scrolls(one) && spills(one)).map(one => one.tagName)
}"""
UNSHOWN = "() => [...document.images].filter(one => !one.naturalWidth).map(one => one.alt)"

pytestmark = [
    pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="It needs Chromium on the PATH."),
    pytest.mark.xdist_group("browser"),
]


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@contextmanager
def opened(browser, path, screen):
    """The page, and its faults as (kind, detail)."""
    faults = []

    def refuse(route):
        faults.append(("request", route.request.url))
        route.abort()

    with browser.new_context(viewport=SCREENS[screen]) as context:
        context.route(lambda url: url != path.as_uri(), refuse)
        page = context.new_page()
        page.on("console", lambda message: faults.append(("console", message.text)))
        page.on("pageerror", lambda error: faults.append(("error", error.message)))
        page.goto(path.as_uri())
        faults += [("overflow", tag) for tag in page.evaluate(OVERFLOWING)]
        faults += [("image", name) for name in page.evaluate(UNSHOWN)]
        yield page, faults


def named(name):
    noises = [ActionNoise(stats.norm(0, 0.9), name=name), ActionNoise(stats.uniform(0, 0.01), True)]
    return pushed(disturbance=noises)


def counted(env, seed=0):
    return MonteCarlo(env=env, seed=seed).learn(total_episodes=1_000).run


RUNS = {
    "reliable": lambda: counted(lambda: named(LONG_NAME)),
    "no failure": lambda: PGAIS(env=normal_sum(value=lambda _: 0), seed=0).learn(total_episodes=130).run,
    "merged": lambda: Run.merge([counted(pushed, seed) for seed in range(3)]),
    "surrogate": lambda: with_surrogate.run(with_surrogate.either_way, episodes=80).run,
    **{name: lambda name=name: Run.load(FIXTURES / f"{name}.zip") for name in ("pg_v1", "controls_v2", "crashed_v2")},
}


@pytest.mark.parametrize("name", RUNS)
def test_the_report_is_whole_and_its_first_screen_gives_number_verdict_and_next_step(name, browser, tmp_path):
    run = RUNS[name]()
    run.report(path := tmp_path / "report.html")
    result = run.estimate()
    for screen, size in SCREENS.items():
        with opened(browser, path, screen) as (page, faults):
            assert faults == [], screen
            assert page.locator("img").count() >= 4
            verdict = page.locator(".verdict").inner_text()
            assert verdict.startswith(headline(result))
            assert all(warning in verdict for warning in result.warnings)
            assert ("Every diagnostic passed" in verdict) == result.reliable
            first_step = page.locator(".verdict li").first.bounding_box()
            assert first_step["y"] + first_step["height"] <= size["height"], screen


def test_names_with_markup_stay_text(browser, tmp_path):
    counted(lambda: named(MARKUP)).report(path := tmp_path / "report.html", title=MARKUP)
    with opened(browser, path, "phone") as (page, faults):
        assert faults == []
        assert page.title() == page.locator("h1").inner_text() == MARKUP
        assert page.locator(".ranked td").first.inner_text() == MARKUP
        assert MARKUP in page.locator(".verdict").inner_text()
        assert page.locator("script, [onerror]").count() == 0


@pytest.mark.parametrize(
    ("body", "kinds"),
    [
        ('<img src="http://localhost/x">', {"request", "console", "image"}),
        ("<script>undefined()</script>", {"error"}),
        (f"<p>{LONG_NAME}</p>", {"overflow"}),
    ],
)
def test_each_kind_of_fault_is_noticed(body, kinds, browser, tmp_path):
    (path := tmp_path / "page.html").write_text(f"<!doctype html><body>{body}")
    with opened(browser, path, "phone") as (_, faults):
        assert {kind for kind, _ in faults} == kinds
