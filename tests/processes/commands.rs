//! The `appeals` command.

use std::process::Stdio;
use std::sync::mpsc;

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn every_sample_event_does_what_its_name_says() {
    for file in std::fs::read_dir("events")
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let answer = json_from(&mut appeals(&["invoke", file.to_str().unwrap()]));
        let statuses = || {
            body_of(&answer)["appeals"]
                .as_array()
                .unwrap()
                .iter()
                .map(|appeal| appeal["status"].clone())
                .collect::<Value>()
        };
        let (found, expected) = match file
            .file_stem()
            .unwrap()
            .to_str()
            .unwrap()
            .trim_start_matches("rest-")
        {
            "create-appeal" => (statuses(), json!(["pending"])),
            "auto-approved" => (statuses(), json!(["approved"])),
            "several-resources" => (statuses(), json!(["pending", "pending", "pending"])),
            "slack-click" => (answer["statusCode"].clone(), json!(404)),
            "no-header" => (answer["statusCode"].clone(), json!(401)),
            "bad-body" => (answer["statusCode"].clone(), json!(400)),
            "page" => (
                answer["headers"]["content-type"].clone(),
                json!("text/html; charset=utf-8"),
            ),
            "stream" | "stream-probe" => (answer["batchItemFailures"].clone(), json!([])),
            "sweep" | "sweep-shard" | "repair" => (answer["finished"].clone(), json!(true)),
            "follow-up" => (answer["ran"].clone(), json!(false)),
            other => panic!("{other} has no expectation"),
        };
        assert_eq!(found, expected, "{file:?}");
    }
}

#[test]
fn the_curl_line_that_serve_prints_creates_an_appeal_and_the_readme_has_it() {
    let server = Server::demo(&[]);
    let parts: Vec<_> = server.curl_line.split('\'').collect();
    let (status, answer) = call(&server.api, "POST /v1beta1/appeals", parts[1], parts[3]).unwrap();
    assert_eq!(
        (status, &answer["appeals"][0]["resourceId"]),
        (200, &json!(CUSTOMERS))
    );
    assert!(include_str!("../../README.md").contains(parts[3]));
    expect(
        &mut appeals(&["serve", "--listen", &server.api]),
        1,
        "cannot listen",
    );
}

#[test]
fn the_openapi_document_names_the_refusals_that_never_reach_the_function() {
    let server = Server::demo(&[]);
    let (_, document) = call(&server.api, "GET /v1beta1/openapi.json", "accept: */*", "").unwrap();
    let responses = &document["paths"]["/v1beta1/me/appeals"]["get"]["responses"];
    let long_url = format!("GET /v1beta1/me/appeals?q={}", "a".repeat(70_000));
    let many_headers = ["x-a: b"; 200].join("\r\n");
    for (line, headers, expected) in [
        (&*long_url, "accept: */*", 414),
        ("GET /v1beta1/me/appeals", &many_headers, 431),
    ] {
        assert_eq!(
            call(&server.api, line, headers, ""),
            Some((expected, Value::Null))
        );
        assert!(responses[expected.to_string()]["description"].is_string());
    }
}

#[test]
fn a_day_at_the_command_line() {
    let server = Server::demo(&[]);
    let ask = [
        "request",
        "sales",
        "--role",
        "viewer",
        "--duration",
        "24h",
        "--description",
        "Audit\u{1b}[2J",
    ];
    expect(
        server.cli("ana", &ask).arg("--dry-run"),
        0,
        "owner.approvers: $appeal.resource.details.owners gives [",
    );
    let id = json_from(server.cli("ana", &ask).arg("--json"))["appeals"][0]["id"]
        .as_str()
        .unwrap()
        .to_owned();
    expect(&mut server.cli("ana", &ask), 1, "still pending");
    eventually(|| outcome(&mut server.cli("olga", &["inbox"])).1.contains(&id));
    expect(
        &mut server.cli("olga", &["inbox"]),
        0,
        r"ana@example.com  ana@example.com  user  viewer  sales (acme:sales)  1 day  -         -        Audit\u001b[2J",
    );
    expect(
        &mut server.cli("ana", &["approve", &id]),
        1,
        "not an approver",
    );
    expect(
        &mut server.cli("olga", &["approve", &id, "--reason", "fine"]),
        0,
        "is approved",
    );
    expect(
        &mut server.cli("olga", &["reject", &id]),
        1,
        "already approved",
    );
    expect(
        &mut server.cli("ana", &["grants"]),
        0,
        "viewer  sales (acme:sales)  active",
    );
    expect(
        &mut server.cli("ana", &["revoke", "acme:sales"]),
        0,
        "inactive",
    );
    expect(&mut server.cli("ana", &["grants"]), 0, "No grants.");

    for (person, action, result) in [
        ("ana", "cancel", "is canceled"),
        ("omar", "reject", "is rejected"),
    ] {
        let id = json_from(server.cli("ana", &ask).arg("--json"))["appeals"][0]["id"]
            .as_str()
            .unwrap()
            .to_owned();
        expect(&mut server.cli(person, &[action, &id]), 0, result);
    }
    expect(
        &mut server.cli(
            "ana",
            &[
                "request",
                "payments",
                "--role",
                "reader",
                "--duration",
                "1h",
                "--answer",
                "ticket=INC-1",
            ],
        ),
        0,
        "is pending",
    );
    expect(
        &mut server.cli(
            "ana",
            &[
                "request",
                "service-health",
                "--role",
                "viewer",
                "--as",
                "x@other.example.com",
            ],
        ),
        1,
        "employees only",
    );
    expect(
        &mut server.cli("ana", &["request", "nothing", "--role", "viewer"]),
        1,
        "no resource",
    );
    expect(&mut server.cli("ana", &["request", "sales"]), 2, "--role");
    let mut inbox = server.cli("ana", &["inbox"]);
    drop(server);
    expect(&mut inbox, 3, "no answer");
}

#[test]
fn check_needs_no_server_and_apply_changes_only_what_differs() {
    expect(
        &mut appeals(&["check", "infra", "--strict"]),
        0,
        "examples: 7",
    );
    expect(
        &mut appeals(&["check", "tests/data/guardian", "--strict"]),
        1,
        "provider.yaml:10: warning",
    );
    let server = Server::demo(&[]);
    expect(
        &mut server.cli("admin", &["apply", "infra"]),
        0,
        "0 created, 0 updated, 13 unchanged",
    );
    expect(&mut server.cli("ana", &["apply", "infra"]), 1, "may not");
    expect(
        &mut server.cli("admin", &["apply", "tests/data/guardian", "--dry-run"]),
        0,
        "create policy auto_approval\ncreate policy bigquery",
    );
    expect(
        &mut server.cli("admin", &["apply", "tests/data/guardian"]),
        0,
        "6 created",
    );

    let folder = tempfile::tempdir().unwrap();
    let resource = |number| {
        format!(
            "- {{provider_type: bigquery, provider_urn: acme, type: dataset, urn: u{number}, name: same}}\n"
        )
    };
    std::fs::write(
        folder.path().join("many.YML"),
        (0..260).map(resource).collect::<String>(),
    )
    .unwrap();
    expect(
        &mut server.cli("admin", &["apply", folder.path().to_str().unwrap()]),
        0,
        "250 of 260 written",
    );
    expect(
        &mut server.cli("ana", &["request", "same", "--role", "viewer"]),
        1,
        "several resources",
    );
}

#[test]
fn a_token_or_a_signature_goes_with_each_request_and_throttling_is_waited_out() {
    let cases = [
        (["--token", "abc"], "authorization: Bearer abc\r\n"),
        (
            ["--sigv4", "--as=ana@example.com"],
            "/us-east-1/execute-api/aws4_request, SignedHeaders=content-type;host;x-amz-date;x-auth-email,",
        ),
    ];
    for (flags, sent) in cases {
        let gateway = Peer::new();
        let mut command = appeals(&[
            "grants",
            "--url",
            &format!("http://{}/prod/", gateway.address()),
        ]);
        let mut process = Process(command.args(flags).stdout(Stdio::null()).spawn().unwrap());
        // The command lists the grants that the caller owns, then the grants for the caller's account.
        for status in ["429 Too Many Requests", "200 OK", "200 OK"] {
            let head = gateway
                .answer(&mut process, status, r#"{"grants": []}"#)
                .head;
            assert!(
                head.starts_with("GET /prod/api/v1beta1/me/grants?") && head.contains(sent),
                "{head}"
            );
        }
        assert!(process.0.wait().unwrap().success());
    }
}

#[test]
fn another_releases_response_is_printed_whole_and_a_malformed_one_is_an_error() {
    let newer = r#"{"appeal": {"id": "a1", "status": "scheduled", "starts_at": "soon"}}"#;
    let malformed = r#"{"appeal": {"approvals": "none"}}"#;
    for (flags, response, code, expected) in [
        (&[][..], newer, 0, "Appeal a1 is scheduled"),
        (&["--json"], newer, 0, r#""starts_at": "soon""#),
        (&[], malformed, 3, "unexpected shape: appeal.approvals"),
    ] {
        let server = Peer::new();
        let url = format!("http://{}", server.address());
        let mut command = appeals(&["cancel", "a1", "--as=ana@example.com", "--url", &url]);
        let mut output = tempfile::NamedTempFile::new().unwrap();
        let file = output.as_file_mut();
        command
            .stdout(file.try_clone().unwrap())
            .stderr(file.try_clone().unwrap());
        let mut process = Process(command.args(flags).spawn().unwrap());
        server.answer(&mut process, "200 OK", response);
        assert_eq!(process.0.wait().unwrap().code(), Some(code));
        let printed = std::fs::read_to_string(output.path()).unwrap();
        assert!(printed.contains(expected), "{printed}");
    }
}

#[test]
fn kill_9_under_load_loses_no_acknowledged_write() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("appeals.db");
    let (start, mut acknowledged) = (
        || Server::demo(&["--data", data.to_str().unwrap()]),
        Vec::new(),
    );
    // Only the demo's history is older.
    let began = chrono::Utc::now().format("%Y-%m-%dT%H:%M:%SZ");
    for round in 0..3 {
        let (server, (told, answers)) = (start(), mpsc::channel());
        for worker in 0..4 {
            let (api, told, body) = (
                server.api.clone(),
                told.clone(),
                sample("create-appeal")["body"].take(),
            );
            let create = move |number| {
                call(
                    &api,
                    "POST /v1beta1/appeals",
                    &format!("x-auth-email: p{round}-{worker}-{number}@example.com"),
                    body.as_str()?,
                )
            };
            std::thread::spawn(move || {
                (0..)
                    .map_while(create)
                    .try_for_each(|answer| told.send(answer))
            });
        }
        acknowledged.extend(answers.iter().take(15));
        drop((server, told));
        acknowledged.extend(answers);
    }
    let server = start();
    let total = |list: &str| {
        call(
            &server.api,
            &format!("GET /v1beta1/{list}createdAfter={began}"),
            "x-auth-email: admin@example.com",
            "",
        )
        .unwrap()
        .1["total"]
            .as_u64()
            .unwrap()
    };
    for (status, answer) in &acknowledged {
        let path = format!(
            "GET /v1beta1/appeals/{}",
            answer["appeals"][0]["id"].as_str().unwrap()
        );
        let stored = call(&server.api, &path, "x-auth-email: admin@example.com", "")
            .unwrap()
            .1;
        assert_eq!((*status, &stored["appeal"]), (200, &answer["appeals"][0]));
    }
    assert_eq!(total("approvals?"), 2 * total("appeals?"));
    eventually(|| total("approvals?createdBy=olga@example.com&") == total("appeals?"));
}

#[test]
fn guardians_own_responses_load_with_their_ids_and_then_change_nothing() {
    let server = Server::demo(&[]);
    let apply = ["apply", "tests/data/exports"];
    expect(&mut server.cli("admin", &apply), 0, "3 created");
    expect(
        &mut server.cli("admin", &apply),
        0,
        "0 created, 0 updated, 3 unchanged",
    );
    let by_id = [
        "request",
        "0a6f3c52-7d19-4e8b-b2c4-61d5e9f0a378",
        "--role",
        "member",
        "--duration",
        "1h",
    ];
    expect(&mut server.cli("ana", &by_id), 0, "is approved");
}
