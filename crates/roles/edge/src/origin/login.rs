//! Logins that belong to a connection and not to a request, as those of NTLM and Kerberos do (RFC 4559, section 6).
//!
//! Once such a login has succeeded, the origin takes every request on that connection to be the user's, whether or not
//! it has credentials. So the connection must carry nobody else's requests, and nothing from it may be stored.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use http::{HeaderMap, header};
use parking_lot::Mutex;
use plan::WebServer;
use tokio::time::timeout;

use super::pool::{Private, Sender};

const SCHEMES: [&str; 5] = ["kerberos", "nego2", "negotiate", "ntlm", "pku2u"];
/// For one client connection. Past this the oldest is closed, and its origin asks for the credentials again.
const MAX_LOGINS: usize = 8;
/// How long one HTTP/2 stream waits for another to finish with their connection to the origin. That may never happen,
/// so it then starts a new connection, on which the client logs in again.
const WAIT_FOR_TURN: Duration = Duration::from_secs(5);

/// The logins of one client connection. Dropping them closes their connections to the origins.
#[derive(Default)]
pub struct Logins(Mutex<Vec<Arc<Login>>>);

/// One client connection's own connections to a site's origin and its backup.
pub struct Login {
    site: String,
    connections: Mutex<HashMap<WebServer, Arc<tokio::sync::Mutex<Option<Sender>>>>>,
}

impl Logins {
    /// The login that a request to `site` belongs to: one that an earlier request began, or that its `fields` begin.
    pub fn join(&self, site: &str, fields: &HeaderMap) -> Option<Arc<Login>> {
        let mut logins = self.0.lock();
        if let Some(login) = logins.iter().find(|login| login.site == site) {
            return Some(login.clone());
        }
        if !begins_login(fields) {
            return None;
        }
        if logins.len() == MAX_LOGINS {
            logins.remove(0);
        }
        let login = Arc::new(Login { site: site.into(), connections: Mutex::default() });
        logins.push(login.clone());
        Some(login)
    }
}

/// It errs towards yes, since servers differ in what they take for the end of a scheme's name.
fn begins_login(fields: &HeaderMap) -> bool {
    let lines = fields.get_all(header::AUTHORIZATION).iter();
    let mut members = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii);
    members.any(|member| {
        let starts_with = |scheme: &&str| {
            member.get(..scheme.len()).is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
        };
        SCHEMES.iter().any(starts_with)
    })
}

impl Login {
    /// Waits until no other request of this client is using its connection to `server`.
    pub async fn turn(&self, server: &WebServer) -> Private {
        loop {
            let connection = self.connections.lock().entry(server.clone()).or_default().clone();
            if let Ok(turn) = timeout(WAIT_FOR_TURN, connection.clone().lock_owned()).await {
                return turn;
            }
            // Another stream that waited may have replaced it already.
            self.connections.lock().retain(|_, current| !Arc::ptr_eq(current, &connection));
        }
    }
}
