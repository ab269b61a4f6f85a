//! Merges the builder's options, the file and the environment, and refuses what does not fit.

use std::{sync::Arc, time::Duration};

use http::HeaderValue;
use url::Url;

use super::{
    About, Credentials,
    backend::Backend,
    builder::{Options, Origin},
    federation::Federation,
    identity::{Identity, Proof, needs_account},
    minter::Minter,
};
use crate::{
    Environment, Error,
    error::Result,
    file::{self, Config, ExternalAccount, Link, Root},
    google::{Api, DEFAULT_UNIVERSE, Endpoint, Guard, Iam, ServiceAccount, Sts, UserLogin, parse_universe},
    net::{Host, Network, parse_url},
};

const TIMEOUT: Duration = Duration::from_secs(30);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
/// Keeps arithmetic on deadlines from overflowing.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
const LIFETIME: Duration = Duration::from_secs(3600);

pub(super) fn assemble(origin: Origin, options: &Options) -> Result<Credentials> {
    let environment = options.environment.clone().unwrap_or_else(Environment::process);
    let (mut config, origin) = match origin {
        Origin::Idp(provider, source) => {
            (Config::new(Root::External(ExternalAccount::new(provider, source))), "the builder".to_owned())
        }
        Origin::Json(text) => (
            file::parse(text.expose().trim_start_matches('\u{feff}'))
                .map_err(|error| error.context("the credentials"))?,
            "JSON text".to_owned(),
        ),
        Origin::File(path) => (file::read(&path, &environment)?, path.display().to_string()),
        Origin::Discover => file::discover(&environment)?,
    };
    apply_options(&mut config, options)?;

    let universe = options
        .universe
        .clone()
        .or(config.universe.take())
        .or_else(|| environment.get("GOOGLE_CLOUD_UNIVERSE_DOMAIN"));
    let addresses = Addresses {
        universe: parse_universe(universe.as_deref().unwrap_or(DEFAULT_UNIVERSE))?,
        guard: Guard::new(&environment, options.universe.as_deref(), &options.allowed_hosts),
        environment: &environment,
        options,
    };
    let host = Arc::new(host(&config.root, options, &environment)?);
    let sts = addresses.resolve(Api::Sts, config.root.sts_url());

    let mut identity = root_identity(config.root, config.links.first(), &sts, &addresses)?;
    for link in config.links {
        let iam = Iam {
            endpoint: addresses.resolve(Api::Iam, link.endpoint)?,
            account: link.account,
            delegates: link.delegates,
            lifetime: link.lifetime.unwrap_or(LIFETIME),
            caller: identity.account().cloned(),
            quota_project: link.quota_project,
        };
        identity = identity.impersonating(&host, iam);
    }

    let project_id = ["GOOGLE_CLOUD_PROJECT", "GCLOUD_PROJECT", "CLOUDSDK_CORE_PROJECT"]
        .iter()
        .find_map(|name| environment.get(name));
    let project_id =
        project_id.or_else(|| Some(identity.account()?.project_id()?.to_owned())).or(config.project_id);
    let quota_project = options
        .quota_project
        .clone()
        .or_else(|| environment.get("GOOGLE_CLOUD_QUOTA_PROJECT"))
        .or(config.quota_project);
    let quota_project = quota_project
        .map(|id| {
            HeaderValue::try_from(id.trim()).map_err(|_| Error::new(format_args!("`{id}` is not a project")))
        })
        .transpose()?;
    let minter = Minter {
        identity,
        scopes: options.scopes.or(&config.scopes).clone(),
        lifetime: options.lifetime,
        quota_project,
        sts,
    };
    let backend = Backend {
        host,
        minter,
        #[cfg(feature = "disk-cache")]
        disk_cache: options.disk_cache.clone(),
        fetches: 0.into(),
        failures: 0.into(),
    };
    Ok(Credentials::new(backend, About { origin, project_id }))
}

/// Writes the options over what the file says.
fn apply_options(config: &mut Config, options: &Options) -> Result<()> {
    if let Some(account) = options.service_account.as_deref().map(ServiceAccount::parse).transpose()? {
        match (config.links.last_mut(), &mut config.root) {
            (Some(link), _) => link.account = account,
            // A key needs no role to be its own account.
            (None, Root::Key { account: own, .. }) if own.as_ref().is_none_or(|own| *own == account) => {
                *own = Some(account)
            }
            (None, root) => config.links.push(Link {
                endpoint: None,
                account,
                delegates: Vec::new(),
                lifetime: root.lifetime(),
                quota_project: None,
            }),
        }
    }
    let lifetime = options
        .lifetime
        .map(|lifetime| file::check_lifetime(lifetime.as_secs().try_into().unwrap_or(i64::MAX)))
        .transpose()?;
    match config.links.last_mut() {
        Some(link) => {
            link.lifetime = lifetime.or(link.lifetime);
            if !options.delegates.is_empty() {
                link.delegates = options
                    .delegates
                    .iter()
                    .map(|email| ServiceAccount::parse(email))
                    .collect::<Result<_>>()?;
            }
        }
        None if !options.delegates.is_empty() => return Err(needs_account("a chain of delegates")),
        None => {}
    }
    match (&mut config.root, &options.key_id) {
        (Root::Key { key, .. }, Some(id)) => key.id = Some(id.clone()),
        (_, Some(_)) => {
            return Err(
                Error::new("a key id was given, but these credentials hold no key").with_fix("drop --key-id")
            );
        }
        (_, None) => {}
    }
    match &mut config.root {
        Root::External(external) => {
            external.client = options.client.clone().or(external.client.take());
            external.user_project = options.user_project.clone().or(external.user_project.take());
        }
        _ if options.client.is_some() || options.user_project.is_some() => {
            return Err(Error::new(
                "an STS client or a workforce user project was given, but these credentials make no exchange",
            ));
        }
        _ => {}
    }
    Ok(())
}

fn root_identity(
    root: Root,
    first_link: Option<&Link>,
    sts: &Result<Endpoint>,
    addresses: &Addresses<'_>,
) -> Result<Identity> {
    let oauth = addresses.resolve(Api::OAuth, root.oauth_url());
    let proof = match root {
        Root::External(ExternalAccount { provider, source, client, user_project, .. }) => {
            if user_project.is_some() && !provider.is_workforce() {
                return Err(Error::new(
                    "`workforce_pool_user_project` is for workforce pools, and the audience is not one",
                )
                .with_fix("remove it; to bill API calls to a project, use `quota_project_id`"));
            }
            let sts = Sts { endpoint: sts.clone()?, provider, client, user_project };
            Proof::Federation(Box::new(Federation {
                source,
                sts,
                account: first_link.map(|link| link.account.clone()),
                pinned: None,
            }))
        }
        Root::Key { account, key, .. } => {
            let unnamed = || {
                Error::new("a P12 key does not name its service account")
                    .with_fix("add --service-account EMAIL (`Builder::service_account`)")
            };
            if addresses.universe == DEFAULT_UNIVERSE {
                oauth.clone()?;
            }
            Proof::Key { account: account.ok_or_else(unnamed)?, key }
        }
        Root::User { client, refresh_token, workforce, token_url } => {
            let endpoint = match workforce {
                Some(_) => addresses.guard.endpoint(Api::Sts, token_url, &addresses.universe)?,
                None => oauth.clone()?,
            };
            Proof::User(Box::new(UserLogin {
                endpoint,
                client,
                workforce,
                refresh_token,
                replacement: Arc::default(),
            }))
        }
    };
    Ok(Identity {
        proof,
        universe: addresses.universe.clone(),
        oauth,
        iam: addresses.resolve(Api::Iam, None),
    })
}

fn host(root: &Root, options: &Options, environment: &Environment) -> Result<Host> {
    if [options.timeout, options.attempt_timeout].contains(&Some(Duration::ZERO)) {
        return Err(Error::new("a time-out of zero leaves no time for any request"));
    }
    let extra = match root {
        Root::External(external) => external.source.idp.extra_time(),
        _ => Duration::ZERO,
    };
    let transport = match &options.transport {
        Some(_) if !options.roots.is_empty() => {
            return Err(Error::new("root certificates were given, but TLS is up to the replaced transport"));
        }
        Some(transport) => transport.clone(),
        None => Arc::new(Network::new(environment, &options.roots)?),
    };
    Ok(Host {
        environment: environment.clone(),
        time: options.time.clone(),
        transport,
        attempt_timeout: options.attempt_timeout.unwrap_or(ATTEMPT_TIMEOUT),
        timeout: options.timeout.unwrap_or(TIMEOUT.saturating_add(extra)).min(LONGEST_TIMEOUT),
    })
}

struct Addresses<'a> {
    universe: String,
    guard: Guard,
    environment: &'a Environment,
    options: &'a Options,
}

impl Addresses<'_> {
    /// The builder's address, else the file's, else the variable's, else Google's.
    fn resolve(&self, api: Api, in_file: Option<Url>) -> Result<Endpoint> {
        let (option, setter, variable) = match api {
            Api::Sts => (&self.options.sts_url, "`Builder::sts_url`", None),
            Api::Iam => (&self.options.iam_url, "`Builder::iam_endpoint`", Some("WIF_IAM_ENDPOINT")),
            Api::OAuth => {
                (&self.options.oauth_url, "`Builder::oauth_token_url`", Some("WIF_OAUTH_TOKEN_URL"))
            }
        };
        let parse = |text: &str, name: &str| {
            parse_url(text).map_err(|error| error.context(name).at(crate::Stage::Configuration))
        };
        let given = match (option, in_file) {
            (Some(text), _) => Some(parse(text, setter)?),
            (None, Some(url)) => Some(url),
            (None, None) => {
                variable.and_then(|name| Some(parse(&self.environment.get(name)?, name))).transpose()?
            }
        };
        self.guard.endpoint(api, given, &self.universe)
    }
}
