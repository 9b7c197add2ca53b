"""A large fleet in the browser. The server's answers are made up here."""

from playwright.sync_api import expect

from feedertwin_services.console.page import build_page


def test_every_one_of_a_thousand_feeders_can_be_reached(page):
    summaries = [{"feeder_id": f"f{k}", "status": "converged", "extremes": {"load_kw": k}} for k in range(1000)]
    summaries[700] = {"feeder_id": "f700", "status": "diverged", "reason": "it ran away"}
    page.route("**/", lambda route: route.fulfill(body=build_page().html, content_type="text/html"))
    page.route("**/query/fleet", lambda route: route.fulfill(json={"summaries": summaries, "worker_count": 0}))
    page.goto("http://127.0.0.1/")
    rows, table = page.locator("tbody tr"), page.locator(".table")
    expect(rows.first).to_contain_text("Diverged")
    expect(page.locator("#banner")).to_contain_text("No estimating worker")
    assert rows.count() < 200

    rows.first.get_by_role("link").focus()
    for _ in range(120):
        page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="f119", exact=True)).to_be_focused()

    table.evaluate("table => table.scrollTo(0, table.scrollHeight)")
    expect(page.get_by_role("link", name="f999")).to_be_in_viewport()
    page.get_by_role("button", name="Load kW").click()
    expect(page.get_by_role("link", name="f700")).to_be_in_viewport()
    page.get_by_label("Search").fill("f512")
    expect(rows).to_have_count(1)
    expect(rows).to_be_in_viewport()
