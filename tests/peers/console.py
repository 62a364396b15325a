"""Uses the console in headless Chromium, as the person on call would. Any failed expectation is an exception."""

import json
import shutil
import sys

from playwright.sync_api import Page, expect, sync_playwright

QUIET = "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
MARKUP = "<img src=x onerror=alert(1)>"


def expect_heading(page, name):
    expect(page.get_by_role("heading", level=1)).to_contain_text(name)


def confirm(page, label):
    page.get_by_role("dialog").get_by_role("button", name=label).press("Enter")


def sign_in(page, url):
    page.goto(url + "/#/dead-letters")
    page.get_by_label("Token").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("refused")
    page.get_by_label("Token").fill("admin")
    page.keyboard.press("Enter")
    expect_heading(page, "Dead letters")


def retry_a_dead_letter(page):
    page.get_by_role("link", name="Overview").press("Enter")
    expect(page.get_by_text("1 dispatch is dead.")).to_be_visible()
    page.get_by_role("link", name="See why").press("Enter")
    expect(page.get_by_role("cell").first).to_contain_text("HTTP 500")
    page.get_by_role("button", name="Retry webhook:hook").press("Enter")
    confirm(page, "Retry")
    expect(page.get_by_text("There are no dead letters")).to_be_visible()

    page.get_by_role("link", name="Events", exact=True).click()
    page.get_by_label("Type").fill("order.*")
    page.keyboard.press("Enter")
    expect(page.get_by_role("row")).to_have_count(2)
    page.get_by_role("link", name="order.created").click()
    expect(page.locator("pre").first).to_contain_text('"price": 19.90')
    expect(page.locator("pre").first).to_contain_text("<b>bold</b>")
    expect(page.locator(".delivery td .badge")).to_have_text(["failed", "sent"])
    expect(page.locator(".delivery code").first).to_contain_text(MARKUP)
    expect(page.locator("main img")).to_have_count(0)


def approve_a_run(page):
    page.get_by_role("link", name="Approvals").click()
    page.get_by_role("button", name="Approve ask").click()
    page.get_by_label("Reason").fill("known customer")
    confirm(page, "Approve")
    expect(page.get_by_text("Nothing waits for approval")).to_be_visible()
    page.get_by_role("link", name="Runs", exact=True).click()
    page.get_by_role("link", name="f", exact=True).click()
    expect_heading(page, "completed")
    expect(page.locator(".graph .node")).to_contain_text(["approval · completed", "sleep · completed"])
    expect(page.get_by_text("known customer").first).to_be_visible()


def find_and_pause_a_destination(page: Page) -> None:
    page.get_by_role("link", name="Destinations", exact=True).click()
    page.get_by_label("Name starts with").fill("webhook:")
    page.keyboard.press("Enter")
    expect(page.get_by_role("row")).to_have_count(2)
    page.get_by_role("button", name="Pause webhook:hook").click()
    expect(page.get_by_role("button", name="Resume webhook:hook")).to_be_visible()

    page.get_by_role("link", name="Overview").click()
    expect(page.get_by_text("webhook:hook is paused, with 0 dispatches waiting.")).to_be_visible()
    page.get_by_role("link", name="See destinations").click()
    expect_heading(page, "Destinations")
    expect(page.get_by_role("row")).to_have_count(2)
    page.get_by_role("button", name="Resume webhook:hook").click()
    expect(page.get_by_text("No destination matches")).to_be_visible()


def every_view_fits_a_phone(page, url):
    page.set_viewport_size({"width": 360, "height": 720})
    for path, title in {
        "": "Overview",
        "destinations": "Destinations",
        "dispatches": "Dispatches",
        "dispatches/1": "Dispatch 1",
        "events": "Events",
        "events/1": "order.created",
        "timeline?aggregate_type=order&aggregate_id=1": "order/1",
        "runs/2": "completed",
        "consumers": "Consumers",
        "events/999": "Not found",
    }.items():
        page.goto(f"{url}/#/{path}")
        expect_heading(page, title)
        assert page.locator("html").evaluate("html => html.scrollWidth") <= 360, path


def find_chromium():
    for name in ["chromium", "chromium-browser", "google-chrome"]:
        if program := shutil.which(name):
            return program
    sys.exit("Chromium is not installed")


def collect_faults(page, url):
    """Returns a list that will hold script errors, breaches of the security policy, and requests to other hosts."""
    faults = []

    def on_message(message):
        if "Security Policy" in message.text:
            faults.append(message.text)

    def on_request(request):
        if not request.url.startswith(url):
            faults.append(request.url)

    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on("console", on_message)
    page.on("request", on_request)
    return faults


with sync_playwright() as playwright:
    url = json.load(sys.stdin)
    browser = playwright.chromium.launch(executable_path=find_chromium(), args=QUIET.split())
    page = browser.new_page()
    page.set_default_timeout(30_000)
    expect.set_options(timeout=30_000)
    faults = collect_faults(page, url)
    sign_in(page, url)
    retry_a_dead_letter(page)
    approve_a_run(page)
    find_and_pause_a_destination(page)
    every_view_fits_a_phone(page, url)
    json.dump(faults, sys.stdout)
