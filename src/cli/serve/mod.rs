//! `appeals serve` and `appeals invoke`.

mod center;
mod history;
mod target;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use super::catalog::files::Catalog;
use super::catalog::plan::Plan;
use super::client::Client;
use super::stand_ins::StandIns;
use super::terminal::{note, print_json, print_line};
use crate::domain::permissions::Staff;
use crate::error::{At, Error, Result};
use crate::integrations::aws::Aws;
use crate::integrations::bus::Bus;
use crate::json;
use crate::lambda::{self, INVOCATION_TIME};
use crate::local;
use crate::local::engine::{Engine, bind};
use crate::log::Log;
use crate::service::App;
use crate::settings::{SignIn, addresses};

pub const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);
const DEMO_ADMIN: &str = "admin@example.com";
const DEMO_REQUEST: &str = r#"{"resources":[{"id":"7d1c2a6e-3b54-4f0a-9c1e-5a8b2d4f6e01","role":"viewer","options":{"duration":"24h"}}]}"#;
/// The demo catalog is compiled in, so that an installed binary needs no checkout.
const DEMO_FILES: [(&str, &str); 4] = [
    (
        "infra/groups.yaml",
        include_str!("../../../infra/groups.yaml"),
    ),
    (
        "infra/policies.yaml",
        include_str!("../../../infra/policies.yaml"),
    ),
    (
        "infra/providers.yaml",
        include_str!("../../../infra/providers.yaml"),
    ),
    (
        "infra/resources.yaml",
        include_str!("../../../infra/resources.yaml"),
    ),
];

/// The arguments of `appeals serve`.
#[derive(clap::Args)]
pub struct Serve {
    /// The loopback address to listen on
    #[arg(long, default_value = "127.0.0.1:7400", value_name = "ADDR", value_parser = socket_address)]
    listen: SocketAddr,
    /// Keep the table in this file instead of in memory
    #[arg(long, value_name = "FILE")]
    data: Option<PathBuf>,
    /// Someone who may write the catalog; repeatable
    #[arg(long, value_name = "EMAIL", env = "APPEALS_ADMINS")]
    admin: Vec<String>,
    /// Someone who may read everything; repeatable
    #[arg(long, value_name = "EMAIL", env = "APPEALS_READERS")]
    reader: Vec<String>,
    /// Someone who may check access and report a grant's status; repeatable
    #[arg(long, value_name = "EMAIL", env = "APPEALS_PROVISIONERS")]
    provisioner: Vec<String>,
    /// Load a sample catalog and some history. Without --admin, admin@example.com is the admin
    #[arg(long)]
    demo: bool,
    /// Serve the embedded DynamoDB, with its table `appeals`, at this loopback address
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    dynamodb_listen: Option<SocketAddr>,
    /// Do not follow the stream or run the sweep, so that you can send those events to the function yourself
    #[arg(long)]
    no_background: bool,
    #[command(flatten)]
    stand_ins: StandIns,
}

/// The arguments of `appeals invoke`.
#[derive(clap::Args)]
pub struct Invoke {
    /// A JSON file, such as events/create-appeal.json
    event: PathBuf,
    /// Print only the HTTP body
    #[arg(long)]
    body: bool,
}

fn socket_address(text: &str) -> std::result::Result<SocketAddr, std::net::AddrParseError> {
    text.replacen("localhost:", "127.0.0.1:", 1).parse()
}

impl Serve {
    pub async fn run(self) -> Result<()> {
        let mut staff = Staff {
            admins: addresses(&self.admin).at("--admin")?,
            readers: addresses(&self.reader).at("--reader")?,
            provisioners: addresses(&self.provisioner).at("--provisioner")?,
        };
        // Connections wait in the listen queue until the catalog is loaded, so a response to /ping means ready.
        let listener = bind(self.listen)?;
        let url = format!("http://{}", listener.local_addr().map_err(Error::internal)?);
        let engine = Arc::new(
            Engine::start(
                self.data.as_deref(),
                self.dynamodb_listen.unwrap_or(ANY_PORT),
            )
            .await?,
        );
        let mut wiki = None;
        if self.demo {
            load_demo(&engine).await?;
            history::play_once(&engine, demo_staff()).await?;
            wiki = Some(target::start(bind(ANY_PORT)?, &demo_admin(&engine)?).await?);
            staff
                .admins
                .extend(staff.admins.is_empty().then(|| DEMO_ADMIN.into()));
        }
        let mut app = local::app(&engine, staff, Log::to(std::io::stdout))?;
        app.public_url = Some(url.clone());
        self.stand_ins.apply_to(&mut app)?;
        if self.demo && app.integrations.aws.is_none() {
            let center = center::start(bind(ANY_PORT)?, &engine, demo_staff()).await?;
            app.integrations.aws = Some(Aws::made_up(app.integrations.http.clone(), &center));
        }
        if self.dynamodb_listen.is_some() {
            note(format_args!("DynamoDB is at {}", engine.url));
        }
        note(format_args!("The API is at {url}"));
        if self.demo {
            note("Create an appeal:");
            note(format_args!(
                "curl {url}/v1beta1/appeals -H 'X-Auth-Email: bob@example.com' -d '{DEMO_REQUEST}'"
            ));
        } else if app.staff.admins.is_empty() {
            note("No one may write the catalog. Start with --admin EMAIL, or with --demo.");
        }
        note(format_args!("The page is at {url}/ui"));
        if let Some(wiki) = wiki {
            note(format_args!(
                "Ask for the handbook, and see the access arrive at {wiki}"
            ));
        }
        if self.no_background {
            return local::server::serve(listener, Arc::new(app)).await;
        }
        let follow_ups = Arc::new(tokio::sync::Notify::new());
        app.bus = Bus::Local(app.log.clone(), follow_ups.clone());
        let app = Arc::new(app);
        tokio::spawn(local::follow_up_on_request(app.clone(), follow_ups));
        tokio::spawn(local::sweep_on_schedule(app.clone()));
        let server = tokio::spawn(local::server::serve(listener, app.clone()));
        tokio::select! {
            stopped = server => stopped.map_err(Error::internal)?,
            stopped = local::follow_stream(engine, app) => stopped,
        }
    }
}

impl Invoke {
    pub async fn run(self) -> Result<()> {
        let in_file = |error: Error| error.about(self.event.display());
        let bytes = std::fs::read(&self.event)
            .map_err(|error| in_file(Error::invalid(error.to_string())))?;
        let event = json::decode(&bytes).map_err(in_file)?;
        json::parse(&event).map_err(in_file)?;
        let engine = Engine::start(None, ANY_PORT).await?;
        load_demo(&engine).await?;
        let app = Arc::new(App {
            public_url: Some("http://127.0.0.1:7400".into()),
            sign_in: SignIn::ChooseFreely,
            ..local::app(&engine, demo_staff(), Log::to(std::io::stderr))?
        });
        let output = lambda::handle(&app, &event, INVOCATION_TIME, "invoke").await?;
        let output = serde_json::to_value(output).map_err(Error::internal)?;
        match output["body"].as_str().filter(|_| self.body) {
            Some(body) => match body.parse() {
                Ok(json) => print_json(&json),
                Err(_) => body.lines().for_each(print_line),
            },
            None => print_json(&output),
        }
        Ok(())
    }
}

fn demo_staff() -> Staff {
    Staff {
        admins: vec![DEMO_ADMIN.into()],
        ..Staff::default()
    }
}

fn demo_admin(engine: &Engine) -> Result<Client> {
    let app = local::app(engine, demo_staff(), Log::to(std::io::sink))?;
    Client::in_process(Arc::new(app), DEMO_ADMIN)
}

/// Loads the demo catalog as `appeals apply infra` would, so a second start on the same data changes nothing.
pub async fn load_demo(engine: &Engine) -> Result<()> {
    let mut catalog = Catalog::default();
    DEMO_FILES
        .iter()
        .for_each(|(name, text)| catalog.add_file(name, text.as_bytes()));
    let client = demo_admin(engine)?;
    super::catalog::apply::carry_out(
        &Plan::make(&catalog, &client).await?,
        &client,
        "the demo catalog",
        |_| {},
    )
    .await
}
