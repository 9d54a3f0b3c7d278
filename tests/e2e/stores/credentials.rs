//! Where credentials come from, and that they go nowhere else.

use super::bucket::{ALWAYS, rule};
use crate::project::{Project, Ran, Running};

/// With these variables in place of the bucket's own.
fn run_with(project: &Project, variables: &[(&str, &str)]) -> Ran {
    let mut command = project.command(&["run", "--json"]);
    project.bucket().environment.iter().for_each(|(name, _)| _ = command.env_remove(name));
    command.envs(variables.iter().copied());
    Running::start(command).finish()
}

fn setting<'a>(project: &'a Project, name: &str) -> &'a str {
    &project.bucket().environment.iter().find(|(known, _)| known == name).unwrap().1
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn aws_keys_come_from_a_profile_or_the_config() {
    let project = Project::in_store("s3");
    let endpoint = ("AWS_ENDPOINT_URL", setting(&project, "AWS_ENDPOINT_URL"));
    run_with(&project, &[endpoint]).exits(2).says("there are no AWS credentials");
    project.write("aws/credentials", "[default]\nx = y\n[ingest] # ours\naws_access_key_id = INPROFILE\naws_secret_access_key=made-up\n");
    project.write("aws/config", "[profile ingest]\nregion = eu-west-3\n");
    run_with(&project, &[endpoint, ("AWS_PROFILE", "default")])
        .exits(2)
        .says("`default` has no access key");

    let signed = |by: &str| [rule("*", by, "none", ALWAYS)];
    project
        .bucket()
        .set_faults(&[signed("Credential=INPROFILE/"), signed("Credential=INCONFIG/")].concat());
    run_with(&project, &[endpoint, ("AWS_PROFILE", "ingest")]).exits(0);
    let struck = project
        .bucket()
        .set_faults(&[signed("of-the-environment"), signed("Credential=INCONFIG/")].concat());
    assert!(struck[0] > 0 && struck[1] == 0);

    project.configure(&["\nstorage: { AWS_ENDPOINT_URL: '${URL}', AWS_ACCESS_KEY_ID: INCONFIG, aws_secret_access_key: made-up, AWS_ALLOW_HTTP: true }"]);
    run_with(&project, &[("URL", endpoint.1), ("AWS_SESSION_TOKEN", "of-the-environment")])
        .exits(0);
    let struck = project.bucket().set_faults(&[]);
    assert!(struck[0] == 0 && struck[1] > 0);
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn an_azure_connection_string_will_do() {
    let project = Project::in_store("az");
    project.write("in/a.csv", "id\n1\n");
    let [name, key, endpoint] = ["ACCOUNT_NAME", "ACCOUNT_KEY", "ENDPOINT"]
        .map(|name| setting(&project, &format!("AZURE_STORAGE_{name}")));
    let string = format!(
        "DefaultEndpointsProtocol=http;AccountName={name};AccountKey={key};BlobEndpoint={endpoint};"
    );
    assert_eq!(
        run_with(&project, &[("AZURE_STORAGE_CONNECTION_STRING", &string)]).exits(0).json()[0]["written"],
        1
    );
}

#[test]
#[ignore = "needs the emulators: make test-all"]
fn no_secret_shows_even_if_the_store_quotes_it() {
    let project = Project::in_store("s3");
    project.configure(&["batch: { retries: 0 }"]);
    project.feed("a.csv", "id\n1\nx,y\n");
    project.write("in/b.csv", "id\n2\n");
    project.bucket().set_faults(&[rule("PUT", "", 403, ALWAYS)]);
    let mut command = project.command(&["run", "--json"]);
    command.env("ALLUVIUM_LOG", "debug");
    let ran = Running::start(command).finish().exits(1).prints("'x-amz-security-token': '***'");
    project.bucket().set_faults(&[]);
    let stored = project.bucket().keys().into_iter().map(|key| project.bucket().get(&key).unwrap());
    for bytes in stored.chain([ran.stdout.into(), ran.stderr.into()]) {
        let text = String::from_utf8_lossy(&bytes);
        assert!(!text.contains("made-up") && !text.contains("MADEUP"), "{text}");
    }
}
