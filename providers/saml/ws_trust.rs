//! WS-Trust 1.3 with a user name and password, as AD FS offers it.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, SystemTime},
};

use jiff::Timestamp;
use quick_xml::escape::escape;

use super::{
    envelope::{SOAP, TRUST, cut_assertion},
    token::subject_token,
    xml::{self, Element},
};
use crate::{
    Environment, Error, ExternalIdp, HttpRequest, HttpResponse, JsonObject, ProviderError, Retry,
    Secret, Source, SubjectRequest, SubjectToken, TokenType,
    providers::{Result, SecretSource},
};

const SECURITY: &str = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity";
const REQUEST_LIFE: Duration = Duration::from_secs(600);
const REFUSED_PASSWORD_PAUSE: Duration = Duration::from_secs(300);

/// A SAML assertion from AD FS, for a service user's name and password.
///
/// A SOAP fault is never retried. A refused password is not sent again for 5 minutes, or renewals
/// in the background would lock the account; a changed one is sent at once.
#[derive(Clone, Debug)]
#[must_use]
pub struct WsTrust {
    endpoint: HttpRequest,
    username: String,
    password: SecretSource,
    relying_party: Option<String>,
    refused: Arc<Mutex<Option<RefusedPassword>>>,
}

#[derive(Debug)]
struct RefusedPassword {
    password: Secret,
    at: SystemTime,
    error: Error,
}

impl WsTrust {
    /// `url` ends in `/adfs/services/trust/13/usernamemixed`. Fails unless it is HTTPS or loopback.
    pub fn new(
        url: &str,
        username: impl Into<String>,
        password: impl Into<SecretSource>,
    ) -> Result<Self> {
        let endpoint = HttpRequest::post(url)?
            .require_https()?
            .retry_replies(unless_fault);
        Ok(Self {
            endpoint,
            username: username.into(),
            password: password.into(),
            relying_party: None,
            refused: Arc::default(),
        })
    }

    /// The relying party's identifier in AD FS. The default is the Google provider's own name.
    pub fn relying_party(mut self, identifier: impl Into<String>) -> Self {
        self.relying_party = Some(identifier.into());
        self
    }

    async fn fetch(&self, request: &SubjectRequest) -> Result<SubjectToken> {
        let password = self.password.read(request).await?;
        let refused = || self.refused.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(last) = &*refused()
            && last.password.expose() == password.expose()
            && request
                .now()
                .duration_since(last.at)
                .is_ok_and(|since| since < REFUSED_PASSWORD_PAUSE)
        {
            return Err(last.error.clone().with_evidence(
                "this password was refused in the last 5 minutes, and was not sent again",
            ));
        }
        let party = self
            .relying_party
            .clone()
            .unwrap_or_else(|| request.token_audience());
        let escaped = Secret::from(xml_text("password", password.expose())?);
        let call = self.endpoint.clone().conceal(&password).conceal(&escaped);
        let response = request
            .send(&call.body(
                "application/soap+xml; charset=utf-8",
                self.envelope(request, &escaped, &party)?,
            )?)
            .await?;

        if let Some(fault) = fault(&response) {
            let error = response.refusal(Some(&fault.code), fault.reason.as_deref());
            return Err(match fault.code.as_str() {
                "FailedAuthentication" => {
                    let error = error.with_fix(format_args!(
                        "check the password of {}, and that the account is not locked",
                        self.username
                    ));
                    *refused() = Some(RefusedPassword {
                        password,
                        at: request.now(),
                        error: error.clone(),
                    });
                    error
                }
                "InvalidScope" => error.with_fix(format_args!(
                    "add a relying party trust with the identifier {party}, or set `relying_party`"
                )),
                _ => error,
            });
        }
        let text = response.text()?;
        let token = cut_assertion(text.expose())
            .and_then(|assertion| subject_token(assertion.expose().as_bytes()));
        let token =
            token.map_err(|error| error.context(format_args!("the reply of {}", self.endpoint)))?;
        // Every assertion differs, and AD FS has just accepted the password.
        let identity = serde_json::json!([
            self.endpoint.url().as_str(),
            self.username,
            party,
            token.claims().subject
        ])
        .to_string();
        Ok(token
            .with_origin(self.describe(request.environment()))
            .with_identity_key(identity))
    }

    fn envelope(
        &self,
        request: &SubjectRequest,
        escaped_password: &Secret,
        party: &str,
    ) -> Result<Secret> {
        let [created, expires] = [request.now(), request.now() + REQUEST_LIFE]
            .map(|time| Timestamp::try_from(time).map_err(Error::new));
        let (created, expires) = (created?, expires?);
        let to = xml_text("URL", self.endpoint.url().as_str())?;
        let (username, party) = (
            xml_text("user name", &self.username)?,
            xml_text("relying party", party)?,
        );
        let id = format!(
            "{:08x}-{:04x}-4{:03x}-8{:03x}-{:012x}",
            fastrand::u32(..),
            fastrand::u16(..),
            fastrand::u16(..0x1000),
            fastrand::u16(..0x1000),
            fastrand::u64(..1 << 48)
        );
        let before = format!(
            r#"<s:Envelope xmlns:s="{SOAP}" xmlns:a="http://www.w3.org/2005/08/addressing" xmlns:u="{SECURITY}-utility-1.0.xsd">
<s:Header>
<a:Action s:mustUnderstand="1">{TRUST}/RST/Issue</a:Action>
<a:MessageID>urn:uuid:{id}</a:MessageID>
<a:ReplyTo><a:Address>http://www.w3.org/2005/08/addressing/anonymous</a:Address></a:ReplyTo>
<a:To s:mustUnderstand="1">{to}</a:To>
<o:Security s:mustUnderstand="1" xmlns:o="{SECURITY}-secext-1.0.xsd">
<u:Timestamp u:Id="time"><u:Created>{created:.0}</u:Created><u:Expires>{expires:.0}</u:Expires></u:Timestamp>
<o:UsernameToken u:Id="user"><o:Username>{username}</o:Username><o:Password>"#
        );
        let after = format!(
            r#"</o:Password></o:UsernameToken>
</o:Security>
</s:Header>
<s:Body>
<t:RequestSecurityToken xmlns:t="{TRUST}">
<p:AppliesTo xmlns:p="http://schemas.xmlsoap.org/ws/2004/09/policy"><a:EndpointReference><a:Address>{party}</a:Address></a:EndpointReference></p:AppliesTo>
<t:KeyType>{TRUST}/Bearer</t:KeyType>
<t:RequestType>{TRUST}/Issue</t:RequestType>
<t:TokenType>urn:oasis:names:tc:SAML:2.0:assertion</t:TokenType>
</t:RequestSecurityToken>
</s:Body>
</s:Envelope>"#
        );
        Ok([&before, escaped_password.expose(), &after].concat().into())
    }
}

fn xml_text(what: &str, text: &str) -> Result<String> {
    if text.contains(|c: char| c.is_control() && c != '\t') {
        return Err(Error::new(format_args!(
            "the {what} holds a line break or another control character"
        )));
    }
    Ok(escape(text).into_owned())
}

struct Fault {
    code: String,
    reason: Option<String>,
}

fn fault(response: &HttpResponse) -> Option<Fault> {
    let envelope = xml::parse(Secret::decode(response.body()).ok()?.expose()).ok()?;
    let fault = envelope.find(SOAP, &["Body", "Fault"])?;
    let text = |path: &[&str]| fault.find(SOAP, path).map(Element::text);
    let code = text(&["Code", "Subcode", "Value"])
        .or(text(&["Code", "Value"]))
        .and_then(|name| name.rsplit(':').next());
    Some(Fault {
        code: code.unwrap_or("Fault").to_owned(),
        reason: text(&["Reason", "Text"]).map(str::to_owned),
    })
}

/// A wrong password comes back as HTTP 500, and repeating it would lock the account.
fn unless_fault(response: &HttpResponse, _attempts: u32) -> Retry {
    if fault(response).is_some() {
        Retry::No
    } else {
        Retry::Standard
    }
}

pub(in crate::providers) fn source() -> Source {
    let read = |settings: &JsonObject| {
        let username = settings.required_text("username")?;
        let password = SecretSource::from_settings(settings, "password")?;
        let client = settings.required("url", |url| WsTrust::new(url, username, password))?;
        Ok(WsTrust {
            relying_party: settings.text("relying_party")?,
            ..client
        })
    };
    Source::new("ws_trust", read).gives([TokenType::Saml2])
}

impl ExternalIdp for WsTrust {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        Ok(self.fetch(request).await?)
    }

    fn describe(&self, _: &Environment) -> String {
        format!("WS-Trust at {} as {}", self.endpoint, self.username)
    }
}
