import dataclasses
import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyproj
import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.select import Select

from tests.output.report.chromium import chromium, open_report, resize, wait_until
from tests.output.report.outputs import fused_output, stored
from tests.plots import CONFIG, replaced, straight
from trackbeam import filter_table
from trackbeam.output.report import write_report

pytestmark = pytest.mark.browser

MARKUP = ["<script>", "</script><b>a</b>", "%{x} $x &amp; <!--", '<a href="#a">a</a><br>']
RADAR = "<i>%{y}</i></script>"
WILD_ROW = 30
SITE = (-16.8, 179.9, 0.0)  # In Fiji, so the map spans the antimeridian.
SETTINGS = dataclasses.replace(
    CONFIG, radars={"east": {"site": SITE}}, keep=["callsign", "address"]
)


@pytest.fixture(scope="module")
def results():
    """Track 7 has a wild plot and a gap, and the other radar has a track 7 too."""
    gappy = straight("7", [*range(0, 160, 4), *range(400, 480, 4)], sensor_id="east")
    wild = 9e3 * (np.arange(len(gappy)) == WILD_ROW)
    tables = [
        replaced(gappy, "range_m", gappy["range_m"].to_numpy() + wild),
        straight(
            "77",
            start=(-20e3, -10e3),
            velocity=(0, 200),
            sensor_id="east",
            height_m=300.0 * np.arange(20),
            callsign="VLG77",
            address="4A08EB",
        ),
        straight("lone", [0], sensor_id="east"),
        straight("7", start=(-5e3, -30e3), sensor_id=RADAR),
        *(
            straight(name, start=(0, 1e4 * (at + 1)), sensor_id=RADAR, callsign=name[::-1])
            for at, name in enumerate(MARKUP)
        ),
    ]
    estimates, rejected = filter_table(
        pa.concat_tables([*tables, tables[2]], promote_options="default"), SETTINGS
    )
    return estimates, replaced(replaced(rejected, "source", MARKUP[:1]), "message", MARKUP[1:2])


@pytest.fixture(scope="module")
def browser(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    write_report(
        stored(folder / "<b>&lt;", *results, SETTINGS), str(folder / "report.html"), ["77"]
    )
    with chromium() as browser:
        browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Tokyo"})
        browser.get("about:blank")
        browser.get_log("performance")
        open_report(browser, folder / "report.html")
        browser.first_choice = text_of(browser, "#track-name")
        browser.requested = set()
        yield browser


@pytest.fixture(autouse=True)
def _no_errors_and_no_requests(browser):
    yield
    assert browser.get_log("browser") == []
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    sent = [each["params"] for each in events if each["method"] == "Network.requestWillBeSent"]
    browser.requested |= {each["request"]["url"] for each in sent}
    assert browser.requested - {"data:,"} == {browser.current_url}


def find(browser, selector):
    return browser.find_element("css selector", selector)


def text_of(browser, selector):
    return find(browser, selector).get_property("textContent")


def search(browser, text):
    find(browser, "#search").send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE, text, Keys.ENTER)
    settle(browser)


def settle(browser):
    """The plan follows the controls after a short delay, and timers fire in order."""
    browser.execute_async_script("setTimeout(arguments[0], 200)")


def trace(browser, chart, name):
    script = "return document.getElementById(arguments[0]).data.find(t => t.name === arguments[1])"
    return browser.execute_script(script, chart, name)


def drawn(browser, name="Tracks"):
    """The colours of each x that the plan's lines pass through."""
    script = "return plan.data.filter(t => t.name === arguments[0]).map(t => [t.line.color, t.x])"
    return {x: colour for colour, xs in browser.execute_script(script, name) for x in xs if x}


def slide(browser, name, seconds):
    script = """const it = document.getElementById(arguments[0]); it.value = arguments[1];
        for (const event of ["input", "change"]) it.dispatchEvent(new Event(event))"""
    browser.execute_script(script, name, seconds)


def point_at(browser, chart, x, y):
    """Move the mouse to a place given in the chart's own units."""
    script = """
        const [id, x, y] = arguments, chart = document.getElementById(id);
        const {xaxis, yaxis} = chart._fullLayout;
        chart.scrollIntoView({block: "center"});
        const {left, top} = chart.getBoundingClientRect();
        return [left + xaxis._offset + xaxis.d2p(x), top + yaxis._offset + yaxis.d2p(y)]"""
    ActionChains(browser, duration=0).move_to_element(find(browser, "#colour")).perform()
    actions = ActionChains(browser, duration=0)
    left, top = map(round, browser.execute_script(script, chart, x, y))
    actions.w3c_actions.pointer_action.move_to_location(left, top)
    actions.perform()
    label = "#plan-label:not([hidden])" if chart == "plan" else f"#{chart} .hoverlayer"
    return wait_until(browser, f"document.querySelector('{label}')?.textContent")


def track_rows(results, sensor_id, track_id):
    mine = (pc.field("sensor_id") == sensor_id) & (pc.field("track_id") == track_id)
    return results[0].filter(mine).to_pandas()


def test_it_opens_on_the_wanted_track_with_equal_axes(browser):
    assert browser.first_choice == "77 of east"
    for chart in ("plan", "closeup"):
        script = f"const it = {chart}._fullLayout; return it.xaxis._m / it.yaxis._m"
        assert browser.execute_script(script) == pytest.approx(-1, rel=1e-3)


def test_a_track_found_by_search_is_shown_in_full(browser, results):
    search(browser, "7 of east")
    assert [option.text for option in Select(find(browser, "#tracks")).options] == [
        "7 of east · 60 plots, 1 outlier",
        "77 of east · VLG77 · 20 plots",
    ]
    assert text_of(browser, "#track-facts") == "60 plots · 1 outlier · 2 segments"
    rows = track_rows(results, "east", "7")
    moving = rows[rows.status != "init"]
    for name, column in (("Speed", "speed_mps"), ("Noise level", "noise_level")):
        curve = trace(browser, "history", name)
        assert curve["y"].pop(39) is None  # The segments are not joined.
        assert curve["y"] == pytest.approx(list(moving[column]), rel=1e-6)
        assert curve["x"][0] == "2023-11-14 22:13:24.000"
    assert browser.execute_script("return plan.layout.shapes[0].path").count("M") == 2


def test_an_outlier_is_reached_and_its_ellipse_holds_95_percent(browser, results):
    search(browser, "7 of east")
    find(browser, "#outlier").click()
    row = track_rows(results, "east", "7").iloc[WILD_ROW]
    assert trace(browser, "closeup", "Outliers")["x"] == pytest.approx([row.plot_x_m / 1e3])

    at = np.argmin(np.abs(np.array(trace(browser, "closeup", "Estimates")["x"]) - row.x_m / 1e3))
    outlines = trace(browser, "closeup", "95% ellipses")
    corners = np.array([outlines["x"], outlines["y"]], float).T.reshape(-1, 38, 2)[at, :-1]
    offsets = corners * 1e3 - [row.x_m, row.y_m]
    precision = np.linalg.inv([[row.cov_x_x, row.cov_x_y], [row.cov_x_y, row.cov_y_y]])
    assert ((offsets @ precision) * offsets).sum(axis=1) == pytest.approx(5.9915, rel=1e-3)


def test_clicks_choose_a_track_and_a_moment(browser, results):
    search(browser, "lone")
    assert "random error only" in text_of(browser, "#coverage")
    assert "A lone plot" in text_of(browser, "#history")
    row = track_rows(results, "east", "7").iloc[50]
    assert point_at(browser, "plan", row.x_m / 1e3, row.y_m / 1e3).startswith("Track 7\n")
    ActionChains(browser).click().perform()
    wait_until(browser, "document.getElementById('track-name').textContent === '7 of east'")
    assert min(trace(browser, "closeup", "Estimates")["x"]) > 55

    assert "Noise level" in point_at(browser, "history", "2023-11-14 22:13:40", 112)
    ActionChains(browser).click().perform()
    wait_until(browser, "closeup.layout.xaxis.range[1] < 40")


@pytest.mark.parametrize("chart", ["plan", "closeup", "history"])
def test_a_double_click_undoes_a_zoom(browser, chart):
    search(browser, "<script>")
    span = f"document.getElementById('{chart}')._fullLayout.xaxis._m"
    before = browser.execute_script(f"return {span}")
    find(browser, f"#{chart} [data-title='Zoom in']").click()
    wait_until(browser, f"{span} > {1.5 * before}")
    if chart == "history":
        assert len(trace(browser, chart, "Plots used")["x"]) == 10
    area = find(browser, f"#{chart} .nsewdrag")
    corner = (10 - area.rect["width"] // 2, 10 - area.rect["height"] // 2)
    ActionChains(browser, duration=0).move_to_element_with_offset(
        area, *corner
    ).double_click().perform()
    assert wait_until(browser, f"Math.abs({span} / {before} - 1) < 0.05")


def test_radars_are_shown_one_at_a_time(browser):
    search(browser, "77")
    search(browser, "")
    for radar in (1, 0):
        Select(find(browser, "#radar")).select_by_index(radar)
        settle(browser)
        assert (trace(browser, "plan", "land") is not None) == bool(radar)
        assert find(browser, "#no-site").is_displayed() != bool(radar)
    assert text_of(browser, "#track-name").endswith(f" of {RADAR}")
    assert len(trace(browser, "plan", "Plots")["x"]) == 20 * (1 + len(MARKUP))


@pytest.mark.parametrize("name", MARKUP)
def test_an_id_stays_text(browser, results, name):
    search(browser, name)
    assert text_of(browser, "#track-name") == f"{name} of {RADAR}"
    assert text_of(browser, "#tracks option").startswith(name)
    row = track_rows(results, RADAR, name).iloc[10]
    label = point_at(browser, "plan", row.x_m / 1e3, row.y_m / 1e3)
    assert label.startswith(f"Track {name} {name[::-1]}\n")
    assert text_of(browser, "#callsign") == name[::-1]


@pytest.mark.parametrize("text", ["vlg77", "4a08eb"])
def test_search_by_callsign_or_address_fades_the_other_tracks(browser, results, text):
    search(browser, "lone")
    search(browser, text)
    assert text_of(browser, "#track-name") == "77 of east"
    assert (len(drawn(browser)), len(drawn(browser, "Other tracks"))) == (20, 60)
    row = track_rows(results, "east", "77").iloc[10]
    label = point_at(browser, "plan", row.x_m / 1e3, row.y_m / 1e3)
    assert f"{-row.latitude_deg:.4f}°S {row.longitude_deg:.4f}°E" in label
    assert label.endswith("height 3,000 m")


def test_a_time_window_narrows_the_list_the_plan_and_the_close_up(browser, results):
    search(browser, "77")
    find(browser, "#search").send_keys(Keys.BACKSPACE * 2, "east")
    slide(browser, "from", 420)
    slide(browser, "until", 440)
    settle(browser)
    assert text_of(browser, "#from-time") == "22:20:20"
    assert [it.text[:9] for it in Select(find(browser, "#tracks")).options] == ["7 of east"]
    expected = track_rows(results, "east", "7").x_m[45:51] / 1e3
    assert sorted(drawn(browser)) == pytest.approx(list(expected))
    assert find(browser, "#out-of-window").is_displayed()  # Track 77 is still the chosen one.
    assert trace(browser, "closeup", "Estimates")["x"] == []
    search(browser, "7 of east")
    assert trace(browser, "closeup", "Estimates")["x"] == pytest.approx(list(expected))
    assert not find(browser, "#outlier").is_enabled()
    slide(browser, "from", 0)
    slide(browser, "until", 8)
    settle(browser)
    expected = track_rows(results, "east", "7").x_m[:3] / 1e3
    assert trace(browser, "closeup", "Estimates")["x"] == pytest.approx(list(expected))
    search(browser, "east")
    find(browser, "#all-times").click()
    settle(browser)
    assert len(drawn(browser)) == 80


def test_colour_follows_height_or_speed(browser, results):
    search(browser, "east")
    climbs, level = (track_rows(results, "east", name).x_m / 1e3 for name in ("77", "7"))
    Select(find(browser, "#colour")).select_by_value("height")
    assert (text_of(browser, "#key-low"), text_of(browser, "#key-high")) == ("0 m", "5,500 m")
    colours = drawn(browser)
    assert len({colours[x] for x in climbs}) > 12
    assert len({colours[x] for x in level}) == 1
    Select(find(browser, "#colour")).select_by_value("speed")
    colours = drawn(browser)
    assert (text_of(browser, "#key-low"), text_of(browser, "#key-high")) == ("110 m/s", "200 m/s")
    assert colours[climbs[10]] != colours[level[10]] == colours[level[20]]


def test_knots_feet_and_nautical_miles(browser, results):
    search(browser, "77")
    rows = track_rows(results, "east", "77")
    assert trace(browser, "history", "Plots' heights")["y"] == list(rows.height_m)
    assert trace(browser, "history", "Height")["y"] == pytest.approx(list(rows.z_m))
    Select(find(browser, "#units")).select_by_value("nautical")
    try:
        settle(browser)
        assert trace(browser, "history", "Height")["y"] == pytest.approx(rows.z_m / 0.3048)
        feet_a_minute = list(rows.vz_mps[1:] * 60 / 0.3048)
        assert trace(browser, "history", "Climb")["y"] == pytest.approx(feet_a_minute)
        knots = rows.speed_mps[1:] / 0.514444
        assert trace(browser, "history", "Speed")["y"] == pytest.approx(list(knots), rel=1e-5)
        assert sorted(drawn(browser)) == pytest.approx(sorted(rows.x_m / 1852))
        assert "East (NM)" in text_of(browser, "#closeup")
    finally:
        Select(find(browser, "#units")).select_by_value("metric")
        settle(browser)


def test_the_axes_give_the_degrees_that_pyproj_does(browser):
    search(browser, "77")
    plane = pyproj.Proj(proj="aeqd", lat_0=SITE[0], lon_0=SITE[1], ellps="WGS84")
    east, north = browser.execute_script("return [plan.layout.xaxis, plan.layout.yaxis]")
    assert {text[-1] for text in east["ticktext"]} == {"E", "W"}
    for x, text in zip(east["tickvals"], east["ticktext"], strict=True):
        longitude, _ = plane(1e3 * x, 1e3 * north["range"][0], inverse=True)
        assert abs(longitude) == pytest.approx(float(text[:-2]), abs=1e-4)
    assert len(north["tickvals"]) > 1
    for y, text in zip(north["tickvals"], north["ticktext"], strict=True):
        _, latitude = plane(1e3 * east["range"][0], 1e3 * y, inverse=True)
        assert (-latitude, "S") == (pytest.approx(float(text[:-2]), abs=1e-4), text[-1])


def test_other_text_stays_text(browser):
    assert text_of(browser, "h1").endswith("<b>&lt;")
    assert text_of(browser, "#radar option") == RADAR
    assert f"of radar {RADAR} looks" in text_of(browser, "#warnings")
    assert RADAR in text_of(browser, "#sigmas")
    example = text_of(browser, "#rejections td:last-child")
    assert example.startswith(MARKUP[0])
    assert example.endswith(MARKUP[1])
    assert browser.find_elements("css selector", "main b, main i, a[href]") == []
    assert len(browser.find_elements("css selector", "script")) == 3


def test_a_narrow_window_needs_no_sideways_scrolling(browser):
    resize(browser, 390, 800)
    try:
        assert wait_until(browser, "document.documentElement.scrollWidth <= 390")
        assert wait_until(browser, "plan._fullLayout.width < 390")
        clipped = """[...document.querySelectorAll("td")].filter(
            (it) => it.getBoundingClientRect().right > 380 || it.scrollWidth > it.clientWidth)"""
        assert browser.execute_script(f"return {clipped}.length") == 0
        header = "return getComputedStyle(arguments[0], '::before').content"
        assert browser.execute_script(header, find(browser, "#rejections td")) == '"Reason"'
    finally:
        resize(browser, 1440, 1200)
        wait_until(browser, "plan._fullLayout.width > 390")


def test_fused_and_lean_results_show_what_they_have(browser, tmp_path):
    first_page = browser.current_url
    write_report(fused_output(tmp_path / "out", lean=True), str(tmp_path / "r.html"), ["1234"])
    open_report(browser, tmp_path / "r.html")
    try:
        assert "seen by" in text_of(browser, "#track-facts")
        assert len(trace(browser, "plan", "Radars")["x"]) == 2
        assert max(trace(browser, "history", "Radars")["y"]) == 2
        assert trace(browser, "closeup", "95% ellipses")["x"]
        Select(find(browser, "#radar")).select_by_visible_text("west")
        settle(browser)
        assert text_of(browser, "#track-name") == "7 of west"
        assert len(drawn(browser)) == 20
        assert trace(browser, "history", "Speed")["y"][-1] == pytest.approx(200, abs=1)
        assert "True heading" in text_of(browser, "#history")
        assert "Noise level" not in text_of(browser, "#history")
        assert not trace(browser, "closeup", "95% ellipses")["x"]
    finally:
        browser.get_log("performance")
        browser.get(first_page)
        wait_until(browser, "document.body.classList.contains('ready')")
