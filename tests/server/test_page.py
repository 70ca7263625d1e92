"""The server's page, in Chromium."""

from playwright.sync_api import expect

MARKUP = "<script>document.title='run'</script> <img src=x onerror=\"document.title='run'\"> kano"


def test_a_person_types_chooses_asks_why_and_corrects(browser, serve, own_copy):
    server = serve(own_copy, takes_corrections=True, api_key="open")
    expect.set_options(timeout=60_000)
    page = browser.new_page()
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(server.url)
    target = page.locator("#target")
    why = page.frame_locator("#explanation")

    page.fill("#source", "La kano na la mira vidu.")
    expect(page.locator("#status")).to_have_text("An API key is needed")
    page.fill("#key", "open")
    expect(target).to_have_value("The dog sees the cat.")
    page.select_option("#system", "psdig")
    page.click("#why")
    expect(why.locator("h3")).to_contain_text("psdig")

    target.fill("A hound eyes the cat.")
    page.click("#correct")
    expect(page.locator("#status")).to_have_text("Learned.")
    assert own_copy.translate(["La kano na la mira vidu."]) == ["A hound eyes the cat."]

    page.fill("#source", MARKUP)
    expect(target).to_have_value(own_copy.translate([MARKUP], system="psdig")[0])
    page.click("#why")
    expect(why.locator("h2")).to_contain_text(MARKUP)
    assert page.title() == "torchsmt"
    assert why.locator("img, script").count() == 0
    assert all(url.startswith(f"{server.url}/") for url in asked)
    page.close()
