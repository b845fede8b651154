//! The wiki example, in a browser.

use super::browser::Browser;
use super::client::Link;
use crate::services::harness::*;
use rustix::process::Signal;

/// A copy of the app, without what running it in the checkout has left there.
fn wiki() -> Home {
    let home = Home::new();
    let [app, config, files] =
        ["app", "config", "static"].map(|it| in_repository(&format!("examples/wiki/{it}")));
    home.output("cp", &["-R", &app, &config, &files, "."], "");
    home
}

/// The service, the password that it made, and its port.
fn first_start(home: &Home) -> (Service, String, String) {
    let mut service = home.start("kc3_httpd", &["-d", "127.0.0.1", "0"]);
    let password = line(&mut service.stdout).split([' ', '.']).nth(4).unwrap().to_owned();
    let port = port(&mut service.stdout);
    (service, password, port)
}

#[test]
fn an_editor_logs_in_edits_and_uploads_and_all_is_there_after_a_restart() {
    let home = wiki();
    let Some(browser) = Browser::start(&home) else {
        return skip("the wiki in a browser: it needs chromium and chromedriver");
    };
    let (mut service, password, first_port) = first_start(&home);
    browser.visit(&format!("http://127.0.0.1:{first_port}/"));
    browser.click("#session");
    browser.fill("#password", "wrong");
    browser.click("#log-in");
    assert_eq!(browser.text("#notice:not(:empty)"), "That is not the password.");
    browser.fill("#password", &password);
    browser.click("#log-in");
    browser.click("article a");
    browser.text("article em");
    browser.fill("#text", "## Plans\n\nBuy *café* and write <script>alert(1)</script> as text.");
    browser.click("#save");
    assert_eq!(browser.text("article h2"), "Plans");
    std::fs::write(home.path("a list.txt"), "milk").unwrap();
    browser.fill("#file", home.path("a list.txt").to_str().unwrap());
    browser.click("#upload");
    assert_eq!(browser.text("#files a"), "a list.txt");
    service.signal(Signal::TERM);
    assert!(service.child.wait().unwrap().success());

    let mut service = home.start("kc3_httpd", &["-d", "127.0.0.1", "0"]);
    browser.visit(&format!("http://127.0.0.1:{}/Ideas", port(&mut service.stdout)));
    assert_eq!(browser.text("article p"), "Buy café and write <script>alert(1)</script> as text.");
    assert_eq!(browser.text("#session"), "Log out");
    browser.photograph("wiki.png");
    browser.click("#files a");
    assert_eq!(browser.text("pre"), "milk");
}

#[test]
fn only_an_editor_changes_a_page() {
    let home = wiki();
    let (_service, password, port) = first_start(&home);
    let mut link = Link::to(&port);
    let mut post = |target: &str, cookie: &str, form: &str| {
        link.ask(
            &format!(
                "POST {target}\nCookie: {cookie}\nContent-Type: application/x-www-form-urlencoded"
            ),
            form,
        )
    };
    let login = post("/session", "", &format!("password={password}"));
    let cookie = login.header("set-cookie").unwrap().split(';').next().unwrap();
    assert_eq!(post("/Home", "session=guess", "_method=PUT&text=a").status, 403);
    assert_eq!(post("/Home", cookie, "_method=PUT&text=b").status, 303);
    // A browser drops the first line break of a text area, so that must not be the page's own.
    assert!(post("/Home", cookie, "_method=GET").body.contains(">\nb</textarea>"));
    assert_eq!(post("/session", cookie, "_method=DELETE").status, 303);
    assert_eq!(post("/Home", cookie, "_method=PUT&text=c").status, 403);
    assert!(link.get("/Home").body.contains("<article><p>b</p>"));
}
