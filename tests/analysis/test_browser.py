"""The report in Chromium, with its network turned off."""

import json
import shutil
from pathlib import Path

import pytest
from helpers import GRAINS, small
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

import hpc_coarsen as hc
from hpc_coarsen.analysis.pages.report import write_report

pytestmark = pytest.mark.browser
OUTPUT = {"frames": {"every": 4}, "domains": {}, "autocorrelation": {"waiting": [10]}, "picture": False}
PIXELS = """
const canvas = new OffscreenCanvas(64, 64).getContext("2d");
return arguments[0].decode().then(() => {
    canvas.drawImage(arguments[0], 0, 0, 64, 64);
    return canvas.getImageData(0, 0, 64, 64).data.join();
});
"""


@pytest.fixture
def browser(monkeypatch):
    monkeypatch.setenv("no_proxy", "localhost,127.0.0.1")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ("headless", "no-sandbox", "disable-dev-shm-usage", "host-resolver-rules=MAP * ~NOTFOUND"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.set_network_conditions(offline=True, latency=0, throughput=0)
        yield driver


def test_the_report_plays_its_movies_offline(browser):
    names = ["flat", "<img src=x onerror=alert(1)>"]
    for name, shape in zip(names, [(64, 48), (24, 24, 24)], strict=True):
        hc.run(small(shape, output=OUTPUT, initial__mean=-0.3, stop__time=60), name)
    alone = Path(shutil.move(write_report([Path(name) for name in names]), "alone.html")).resolve()
    shutil.rmtree("flat")
    browser.get(alone.as_uri())
    assert names[1] in browser.find_element(By.TAG_NAME, "h1").text
    assert browser.execute_script("return [...document.images].every((each) => each.naturalWidth > 300)")

    players = browser.find_elements(By.CSS_SELECTOR, "figure:has(input)")
    assert len(players) == 2
    for player in players:
        picture, slider, button = (player.find_element(By.TAG_NAME, tag) for tag in ("img", "input", "button"))
        seen = [browser.execute_script(PIXELS, picture)]
        for key in (Keys.HOME, Keys.RIGHT, Keys.END):
            slider.send_keys(key)
            seen.append(browser.execute_script(PIXELS, picture))
        assert len(set(seen)) == 3 and seen[0] == seen[-1]
        button.click()
        assert button.text == "Pause"
        WebDriverWait(browser, 60, 0.05).until(lambda _: 1 < int(slider.get_property("value")) < 15)  # noqa: B023
        WebDriverWait(browser, 60).until(lambda _: button.text == "Play")  # noqa: B023
        assert browser.execute_script(PIXELS, picture) == seen[0]

    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {each["params"]["request"]["url"] for each in events if each["method"] == "Network.requestWillBeSent"}
    assert {url for url in asked if not url.startswith(("data:", "chrome"))} == {alone.as_uri()}
    assert browser.get_log("browser") == []
    browser.execute_script("console.error('heard')")
    assert len(browser.get_log("browser")) == 1


def test_the_report_of_grains_and_quantities_names_the_field_of_every_figure(browser):
    also, hostile = {"every": 5, "also": ["order"]}, "<b>nm</b>"
    output = {
        "quantities": {"order": "sum(eta^2)"},
        "domains": {"every": 1, "field": "eta", "track": True},
        **dict.fromkeys(("fields", "frames", "profiles"), also),
        "spectrum": {},
        "units": {"length": hostile},
    }
    tables = {**GRAINS, "model.fields.eta.count": 12, "initial.grains": 30}
    browser.get(
        write_report([hc.run(small((72, 64), **tables, output=output, stop__time=20), "run").path]).resolve().as_uri()
    )
    figures = {
        each.find_element(By.TAG_NAME, "img").get_attribute("alt"): each
        for each in browser.find_elements(By.CSS_SELECTOR, "figure:not(:has(input))")
    }
    expected = {
        "field-0",
        "field-0-order",
        "grain-size",
        "sides",
        "von-neumann-mullins",
        "tracks",
        "profile-order",
        "spectrum-eta",
    }
    assert expected < set(figures) and len(figures) < 25
    for name, figure in figures.items():
        assert figure.is_displayed() and ("eta" in figure.text or "order" in figure.text), name
        assert len(set(browser.execute_script(PIXELS, figure.find_element(By.TAG_NAME, "img")).split(","))) > 20, name
    assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")
    assert not [each for each in browser.find_elements(By.TAG_NAME, "b") if each.text == "nm"]
    assert browser.get_log("browser") == []
