//! A connection string means what it means to psql. Each case is tried with both.

use std::path::Path;
use std::process::Command;

use crate::support::cluster::{Cluster, binaries};
use crate::support::{
    NO_POLLING, Receiver, Running, Sandbox, assert_has, assert_lacks, free_port, hook, outboxd,
    repository,
};

const LOGINS: &str = "local all all trust
    host all admin 127.0.0.1/32 trust
    hostssl all by_certificate 127.0.0.1/32 cert
    hostssl all only_tls 127.0.0.1/32 trust
    hostnossl all never_tls 127.0.0.1/32 trust
    host all in_clear 127.0.0.1/32 password
    host all odd,scram 127.0.0.1/32 scram-sha-256";
const ROLES: &str = r"CREATE ROLE by_certificate LOGIN; CREATE ROLE only_tls LOGIN; CREATE ROLE never_tls LOGIN;
    CREATE ROLE in_clear LOGIN PASSWORD 'hunter2'; CREATE ROLE scram LOGIN PASSWORD 'a#b?c+d e''f';
    CREATE ROLE odd LOGIN PASSWORD E'hunter2\x07\U0001F600'";

/// A server with TLS and several kinds of login, and a folder with the certificates.
struct Server {
    cluster: Cluster,
    sandbox: Sandbox,
}

impl Server {
    async fn start() -> Self {
        let cluster = Cluster::start();
        let sandbox = Sandbox::empty_on(&cluster).await;
        sandbox.administer(ROLES).await;
        let script = repository("tests/fixtures/make_certificates.sh");
        let made = Command::new("sh")
            .arg(script)
            .current_dir(sandbox.path(""))
            .output();
        let made = made.unwrap();
        assert!(
            made.status.success(),
            "{}",
            String::from_utf8_lossy(&made.stderr)
        );
        let server = Self { cluster, sandbox };
        server.cluster.write("pg_hba.conf", LOGINS);
        server
            .cluster
            .write("root.crt", &server.read("authority.crt"));
        server.restart_with(Some("modern"));
        server
    }

    fn read(&self, file: &str) -> String {
        std::fs::read_to_string(self.sandbox.path(file)).unwrap()
    }

    fn restart_with(&self, certificate: Option<&str>) {
        self.cluster.down();
        let mut settings = "";
        if let Some(name) = certificate {
            self.cluster
                .write("server.crt", &self.read(&format!("{name}.crt")));
            self.cluster
                .write("server.key", &self.read(&format!("{name}.key")));
            settings = "ssl = on\nssl_ca_file = 'root.crt'";
        }
        self.cluster.write("postgresql.auto.conf", settings);
        self.cluster.up();
    }

    /// The system's store holds only `authority.crt`, and the sandbox's folder is the home folder.
    fn environment(&self) -> [(&str, std::path::PathBuf); 2] {
        let path = |file| self.sandbox.path(file);
        [("HOME", path("")), ("SSL_CERT_FILE", path("authority.crt"))]
    }

    fn fill_in(&self, string: &str) -> String {
        string
            .replace(
                "$LOCAL",
                "host=localhost hostaddr=127.0.0.1 port=$PORT dbname=postgres",
            )
            .replace("$PORT", &self.cluster.port.to_string())
            .replace("$FOLDER", &self.cluster.folder.to_string_lossy())
    }

    /// What `doctor` prints, and whether it connected: `tls`, `plain` or `refused`.
    async fn with_outboxd(&self, string: &str) -> (String, &'static str) {
        let mut command = outboxd(&self.sandbox.path(""));
        command.arg("doctor").envs(self.environment());
        command.env("DATABASE_URL", self.fill_in(string));
        let finished = Running::start(&mut command).finished().await;
        let output = finished.stdout + &finished.stderr;
        assert_lacks(&output, "hunter2");
        let outcomes = [(", with TLS", "tls"), (", without TLS", "plain")];
        let found = outcomes.into_iter().find(|(part, _)| output.contains(part));
        (output, found.map_or("refused", |(_, outcome)| outcome))
    }

    fn with_psql(&self, string: &str) -> (String, &'static str) {
        let psql = Some(binaries().join("psql")).filter(|path| path.exists());
        let output = Command::new(psql.as_deref().unwrap_or(Path::new("/usr/bin/psql")))
            .args([
                "-XwAtc",
                "SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()",
            ])
            .arg(self.fill_in(string))
            .current_dir(self.sandbox.path(""))
            .env_clear()
            .envs(self.environment())
            .output()
            .unwrap();
        let outcome = match &output.stdout[..] {
            b"t\n" => "tls",
            b"f\n" => "plain",
            _ => "refused",
        };
        (
            String::from_utf8_lossy(&output.stderr).into_owned(),
            outcome,
        )
    }

    async fn check(&self, cases: &[(&str, &str)]) {
        for (string, expected) in cases {
            let (output, outcome) = self.with_psql(string);
            assert_eq!(outcome, *expected, "psql with {string}: {output}");
            let (output, outcome) = self.with_outboxd(string).await;
            assert_eq!(outcome, *expected, "outboxd with {string}: {output}");
        }
    }
}

#[tokio::test]
async fn forms_passwords_and_modes_have_the_outcome_that_they_have_in_psql() {
    let server = Server::start().await;
    let passwords = server
        .sandbox
        .write("passwords", "*:*:*:in_clear:hunter2\n");
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o600);
    std::fs::set_permissions(passwords, private).unwrap();
    let service = server.fill_in("[shop]\nhost=127.0.0.1\nport=$PORT\nuser=admin\ndbname=postgres");
    server.sandbox.write(".pg_service.conf", service);
    let verified = "$LOCAL user=admin sslrootcert=authority.crt";
    #[rustfmt::skip]
    let cases = [
        ("postgres://admin@127.0.0.1:$PORT/postgres", "tls"),
        ("host = 127.0.0.1 port=$PORT user='admin' dbname=postgres sslmode=disable", "plain"),
        ("postgres://admin@/postgres?host=$FOLDER&port=$PORT&sslmode=require", "plain"),
        ("host=$FOLDER port=$PORT user=admin dbname=postgres requirepeer=somebody", "refused"),
        ("service=shop", "tls"),
        ("service=another", "refused"),
        ("postgres://scram:a#b?c+d%20e'f@127.0.0.1:$PORT/postgres", "tls"),
        ("postgres://127.0.0.1:$PORT/postgres?user=scram&password=a#b?c+d%20e'f", "tls"),
        (r"$LOCAL user=scram password='a#b?c+d e\'f' channel_binding=require", "tls"),
        ("postgres://odd:hunter2%07%F0%9F%98%80@127.0.0.1:$PORT/postgres", "tls"),
        ("postgres://odd:hunter2%07@127.0.0.1:$PORT/postgres", "refused"),
        ("$LOCAL user=in_clear passfile=passwords", "tls"),
        ("$LOCAL user=in_clear password=hunter2 sslrootcert=authority.crt", "tls"),
        ("$LOCAL user=in_clear password=hunter2 channel_binding=require", "refused"),
        ("$LOCAL user=admin channel_binding=require", "refused"),
        ("$LOCAL user=admin sslmode=allow", "plain"),
        ("$LOCAL user=only_tls sslmode=allow", "tls"),
        ("$LOCAL user=never_tls", "plain"),
        ("$LOCAL user=never_tls sslmode=require", "refused"),
        ("$LOCAL user=admin sslmode=requier", "refused"),
        ("$LOCAL user=admin sslrootcert=other.crt", "plain"),
        ("$LOCAL user=admin sslrootcert=other.crt sslmode=require", "refused"),
        ("$LOCAL user=admin sslrootcert=other.crt sslmode=verify-ca", "refused"),
        ("$LOCAL user=admin sslrootcert=missing.crt sslmode=require", "tls"),
        ("$LOCAL user=admin sslrootcert=missing.crt sslmode=verify-ca", "refused"),
        (&format!("{verified} sslmode=require ssl_max_protocol_version=TLSv1.2"), "tls"),
        (&format!("{verified} sslmode=verify-ca host=another"), "tls"),
        (&format!("{verified} sslmode=verify-full host=another"), "refused"),
        (&format!("{verified} sslmode=verify-full sslcrl=revoked.crl"), "refused"),
        ("$LOCAL user=by_certificate sslcert=client.crt sslkey=client.key", "tls"),
        ("$LOCAL user=by_certificate", "refused"),
    ];
    server.check(&cases).await;
}

#[tokio::test]
async fn each_kind_of_certificate_is_taken_or_refused_as_in_psql() {
    let server = Server::start().await;
    for (certificate, authority, expected) in [
        ("modern", "authority", "tls"),
        ("own", "own", "tls"),
        ("old", "authority", "tls"),
        ("chained", "authority", "tls"),
        ("misnamed", "authority", "refused"),
        ("expired", "authority", "refused"),
        ("for_clients", "authority", "refused"),
        ("forged", "authority", "refused"),
    ] {
        server.restart_with(Some(certificate));
        let verified = "$LOCAL user=admin sslmode=verify-full sslrootcert";
        println!("{certificate}");
        let cases = [
            (&*format!("{verified}={authority}.crt"), expected),
            (&format!("{verified}=other.crt"), "refused"),
            ("$LOCAL user=admin sslmode=require", "tls"),
        ];
        server.check(&cases).await;
    }
    let verified = "$LOCAL user=admin sslmode=verify-full";
    let by_a_server = format!("{verified} sslrootcert=modern.crt");
    server.check(&[(&by_a_server, "refused")]).await;
    server.restart_with(Some("overreaching"));
    let outside_its_names = format!("{verified} host=db.example.com sslrootcert=authority.crt");
    server.check(&[(&outside_its_names, "refused")]).await;
}

/// psql 15 lacks these parameters, or refuses them.
#[tokio::test]
async fn no_demand_for_protection_is_ignored_in_silence() {
    let server = Server::start().await;
    let url = "postgres://admin@127.0.0.1:$PORT/postgres";
    #[rustfmt::skip]
    let with_tls = [
        ("$LOCAL user=admin sslrootcert=system", "tls", ""),
        ("$LOCAL user=admin sslrootcert=system host=another", "refused", "certificate"),
        ("$LOCAL user=admin sslmode=verify-ca", "tls", "use verify-full"),
        ("$LOCAL user=admin require_auth=scram-sha-256", "refused", "require_auth forbids"),
        ("$LOCAL user=in_clear password=hunter2 require_auth=!password", "refused", "require_auth forbids"),
        ("$LOCAL user=in_clear password=hunter2 require_auth=password", "tls", ""),
        ("$LOCAL user=admin gssencmode=require", "tls", "TLS is required in its place"),
        (&format!("{url}?sslaccept=strict&schema=hunter2"), "tls", "schema is not known"),
    ];
    for (string, expected, told) in with_tls {
        let (output, outcome) = server.with_outboxd(string).await;
        assert_eq!(outcome, expected, "{string}: {output}");
        assert_has(&output, told);
    }
    server.restart_with(None);
    for demand in [
        "gssencmode=require",
        "sslaccept=strict",
        "ssl=true",
        "channel_binding=require",
    ] {
        let (output, _) = server.with_outboxd(&format!("{url}?{demand}")).await;
        assert_has(&output, "server does not support TLS");
    }
}

#[tokio::test]
async fn of_several_hosts_the_one_that_takes_writes_is_found_also_after_a_failover() {
    let receiver = Receiver::accepting().await;
    let primary = Cluster::start();
    let mut sandbox = Sandbox::empty_on(&primary).await;
    sandbox.run("migrate").await.ok();
    sandbox
        .apply(&(hook(&receiver.url(), "", "") + NO_POLLING))
        .await;
    let standby = primary.standby();
    let name = sandbox.name.clone();
    let hosts = [free_port(), standby.port, primary.port].map(|port| format!("127.0.0.1:{port}"));
    let url = |hosts: &[String], attributes: &str| {
        format!(
            "postgres://{name}@{}/{name}?target_session_attrs={attributes}",
            hosts.join(",")
        )
    };
    for (hosts, attributes, connects) in [
        (&hosts[..], "read-write", true),
        (&hosts[..], "primary", true),
        (&hosts[..], "standby", true),
        (&hosts[..2], "read-write", false),
        (&hosts[2..], "read-only", false),
        (&hosts[2..], "prefer-standby", true),
    ] {
        let url = url(hosts, attributes);
        let psql = Command::new("psql").args(["-Xc", "SELECT", &url]).output();
        assert_eq!(psql.unwrap().status.success(), connects, "{url}");
        let status = sandbox.run_at(&url, "status").await;
        assert_eq!(status.code == Some(0), connects, "{url}: {}", status.stderr);
    }

    let _worker = sandbox
        .worker_with([("DATABASE_URL", url(&hosts, "any"))])
        .await;
    primary.crash();
    standby.promote();
    sandbox.db = sqlx::PgPool::connect(&standby.url(&name, &name))
        .await
        .unwrap();
    sandbox.publish_orders(1).await;
    receiver.wait_for(1).await;
}

#[tokio::test]
async fn the_postgres_connector_takes_the_same_strings() {
    let server = Server::start().await;
    server
        .sandbox
        .administer("CREATE TABLE copy (n integer PRIMARY KEY)")
        .await;
    let connector = |authority: &str| {
        let authority = server.sandbox.path(authority);
        let string = format!(
            "$LOCAL user=admin dbname={} sslmode=require sslrootcert={}",
            server.sandbox.name,
            authority.display()
        );
        format!(
            "{{kind: postgres, url: '{}', table: copy, key: [n]}}",
            server.fill_in(&string)
        )
    };
    let sandbox = Sandbox::new(&format!(
        "connectors: {{good: {}, bad: {}}}\n\
         subscriptions: [{{name: good, events: '*', connector: good}}, {{name: bad, events: '*', connector: bad}}]",
        connector("authority.crt"),
        connector("other.crt")
    ))
    .await;
    let _worker = sandbox.worker().await;
    sandbox.publish_orders(1).await;
    let outcomes = "status = 'sent', last_error LIKE '%invalid peer certificate%'";
    sandbox.wait_for_dispatches(outcomes, "t|\nf|t").await;
}
