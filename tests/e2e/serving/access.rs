//! Credentials, roles, other origins, and limits.

use base64::Engine;
use serde_json::json;

use super::server::{Server, definition, project};
use crate::project::Project;

const ADMIN: &str = "made-up-admin-token";
const READER: &str = "made-up-reader-token";

fn guarded() -> (Project, Server) {
    let project = project(&[])
        .with_variable("ALLUVIUM_ADMIN_TOKEN", ADMIN)
        .with_variable("ADA", "made-up-password-of-ada");
    project.write("users.yaml", format!("users:\n  ada: {{ role: admin, password: '${{ADA}}' }}\n  board: {{ role: reader, token: {READER} }}\n"));
    project.run(&["apply"]).exits(0);
    let server = Server::start(&project, &["--users", "users.yaml"]);
    (project, server)
}

fn basic(both: &str) -> String {
    format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(both))
}

#[test]
fn every_route_but_health_takes_credentials_and_every_change_an_admin() {
    let (_project, server) = guarded();
    let with = |line: &str, authorization: &str| {
        server.request(line, &[("authorization", authorization)], "")
    };
    let reader = format!("Bearer {READER}");
    let document = with("GET /openapi.json", &reader).is(200).json();
    let mut lines = vec!["GET /nowhere".to_owned(), "PUT /datasets".into()];
    for (path, methods) in
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != "/health")
    {
        let path = path
            .replace("{name}", "t")
            .replace("{file}", "app.js")
            .replace("{n}", "1")
            .replace("{version}", "1");
        lines.extend(
            methods
                .as_object()
                .unwrap()
                .keys()
                .map(|method| format!("{} {path}", method.to_uppercase())),
        );
    }
    assert!(lines.len() > 28, "{lines:?}");
    for line in &lines {
        assert!(
            server.call(line).is(401).header("www-authenticate").starts_with("Basic"),
            "{line}"
        );
        for wrong in [
            "Bearer made-up-admin-toke",
            "Bearer ",
            &basic("ada:"),
            &basic("board:made-up-password-of-ada"),
        ] {
            assert_eq!(with(line, wrong).status, 401, "{line} with {wrong}");
        }
        let expected: &[u16] = if line.starts_with("GET") { &[200, 404] } else { &[403] };
        assert!(expected.contains(&with(line, &reader).status), "{line}");
    }
    assert_eq!(server.get("/health")["datasets"], json!({}));
    assert_eq!(with("GET /datasets/t", &reader).json()["revision"], 1);
}

#[test]
fn tokens_and_passwords_name_the_actor() {
    let (project, server) = guarded();
    let pause = |url: &str, token: &str| {
        let mut command = project.command(&["dataset", "pause", "t", "--server", url]);
        command.env("ALLUVIUM_TOKEN", token);
        crate::project::Running::start(command).finish()
    };
    pause(&server.url, "").exits(2).says("set ALLUVIUM_TOKEN");
    pause(&server.url, READER).exits(2).says("`board` may only read");
    pause(&server.url, ADMIN).exits(0);
    pause(&server.url.replace("//", "//ada:made-up-password-of-ada@"), "").exits(0);
    let audit = server.request(
        "GET /audit?limit=2",
        &[("authorization", &basic(&format!("anyone:{READER}")))],
        "",
    );
    assert_eq!(
        super::server::each(&audit.is(200).json()["entries"], "actor"),
        json!(["ada", "admin"])
    );
}

#[test]
fn an_address_that_others_reach_takes_credentials_that_cannot_be_guessed() {
    let project = project(&[]);
    project.run(&["serve", "--listen", "0.0.0.0:0"]).exits(2).says("so it takes credentials");
    for token in ["", "short"] {
        let project = Project::empty().with_variable("ALLUVIUM_ADMIN_TOKEN", token);
        project.run(&["serve", "--listen", "127.0.0.1:0"]).exits(2).says("at least 16 characters");
    }
}

#[test]
fn a_page_of_another_origin_cannot_drive_it() {
    let project = project(&[]);
    let server = Server::start(&project, &[]);
    server.create("t", &definition()).is(201);
    for headers in [
        &[("origin", "http://127.0.0.1:1")][..],
        &[("origin", "null")],
        &[("sec-fetch-site", "same-site")],
        &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")],
        // A name that was made to resolve to this address.
        &[
            ("host", "page.example"),
            ("origin", "http://page.example"),
            ("sec-fetch-site", "same-origin"),
        ],
    ] {
        server.request("POST /datasets/t/pause", headers, "").is(403);
        server.request("GET /datasets", headers, "").is(403);
    }
    assert_eq!(server.get("/datasets/t")["paused"], false);
    server.request("POST /datasets/t/pause", &[("origin", &server.url)], "").is(200);
    let linked = server
        .request("GET /", &[("sec-fetch-site", "cross-site"), ("sec-fetch-dest", "document")], "")
        .is(200);
    assert!(linked.header("content-security-policy").contains("frame-ancestors 'none'"));
    server
        .request("POST /datasets", &[("content-type", "text/plain")], "{}")
        .refuses(415, "application/json");
}

#[test]
fn bodies_have_limits() {
    let project = project(&[]);
    let server = Server::start(&project, &[]);
    let post = |body: String| {
        server.request("POST /datasets", &[("content-type", "application/json")], body)
    };
    let padded = |size: usize| format!("{{{}}}", " ".repeat(size - 2));
    post(padded(1 << 20)).refuses(422, "missing field `name`");
    post(padded((1 << 20) + 1)).refuses(413, "up to 1 MiB");
    post("[".repeat(100_000)).refuses(400, "not JSON");
    server
        .request("PUT /plugins/p/1", &[], vec![0; 64 << 20])
        .refuses(422, "not a WebAssembly file");
    server.request("PUT /plugins/p/1", &[], vec![0; (64 << 20) + 1]).refuses(413, "up to 64 MiB");
}
