//! The functions that web apps call.

use crate::services::harness::*;
use kc3_tests::{Folder, kc3s};

#[test]
fn the_functions_give_the_values_of_their_standards() {
    let output = Home::new().output(
        "kc3s",
        &["--test", &in_repository("tests/tests/e2e/web/library.kc3")],
        "",
    );
    assert!(output.ends_with(" passed, 0 failed\n"), "{output}");
}

#[test]
fn a_program_keeps_its_own_module_of_a_name_that_the_library_has_taken_since() {
    let folder = Folder::default();
    folder.write("lib/markdown.kc3", "defmodule Markdown do def own = 1 end");
    assert_eq!(
        folder
            .run("kc3s", &["-e", "require Markdown; require Terminal; puts(Markdown.own)"])
            .clean(),
        "1\n"
    );
}

#[test]
fn a_secure_level_only_rises_and_a_failed_load_ends_the_process() {
    let script = r#"puts([securelevel(1), try(system(["true"]))[2], try(dlopen("x"))[2], try(def a = 1)[0]])
        puts([securelevel(9), securelevel(0), try(def b = 1)[2], try(defmodule M do 1 end)[2]])"#;
    assert_eq!(kc3s(&[], script).clean(), "[1, :limit, :limit, :ok]\n[3, 3, :limit, :limit]\n");
    assert!(kc3s(&[], "try(load!(\"absent.kc3\"))\nputs(1)").failure().contains("absent.kc3"));
}

#[test]
fn the_https_client_checks_the_certificate_and_decodes_json() {
    let home = Home::new();
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    if ["openssl", "python3"].iter().any(|tool| home.command(tool, &["-h"]).output().is_err()) {
        return skip("the HTTPS client: it needs openssl and python3");
    }
    home.output("openssl", &make.split_whitespace().collect::<Vec<_>>(), "");
    let mut server =
        home.start("python3", &[&in_repository("tests/tests/e2e/web/https_server.py")]);
    let port = port(&mut server.stdout);
    let script = format!(
        r#"client = HTTPS.Client.connect("127.0.0.1", {port})
           first = HTTPS.Client.get(client, "/a?b")
           puts([first[0], HTTPS.Client.get(client, "/")[1] == first[1], HTTPS.Client.get(client, "/text")])
           puts(HTTPS.Client.post(client, "/", %{{"k" => "a&b"}})[2])
           HTTPS.Client.close(client)
           puts(HTTPS.Client.get("https://127.0.0.1:{port}/whole")[0])"#
    );
    let trusting = kc3_tests::run(
        home.command("kc3s", &["-e", &script]).env("SSL_CERT_FILE", "cert.pem"),
        b"",
    );
    assert_eq!(trusting.clean(), "[\"/a?b\", true, void]\nk=a%26b\n/whole\n");
    assert!(home.run("kc3s", &["-e", &script], "").failure().contains("certificate"));
}
