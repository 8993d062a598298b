//! One subject: this node's own reading of it, what the table has, and what is served.

use std::time::Duration;

use discovery::{Listing, SourceError};
use input::{printable, time_text};
use net::TaskGroup;
use protocol::discovery::{HostLookupStatus, ReadingStatus, SourceStatus};
use steer::HostState;
use tokio::time::Instant;

use super::findings::{Findings, HostAddresses, SourceMembers};
use super::rows::{Change, Failure, Rows, Shared, State};
use super::subject::Subject;
use super::succession::{Reader, Step, Succession};

/// A list is written and sent whole, so the next waits this long for each of its servers.
const PAUSE_PER_SERVER: Duration = Duration::from_micros(50);

pub struct Tracked {
    key: String,
    pub subject: Subject,
    pub shared: Shared,
    pub succession: Succession,
    /// The task that reads the subject. A node that answers no queries has none.
    pub task: Option<TaskGroup>,
    reading: Option<Result<Listing, SourceError>>,
    next_list_at: Instant,
    /// Whether `findings` lack the latest servers.
    has_unpublished_servers: bool,
    /// What was passed over when the servers were made into members.
    members_warning: Option<String>,
    /// The host's state as steering was last told it.
    published_state: Option<HostState>,
    /// Whether the log's last word on the subject is that it fails.
    is_logged_as_failing: bool,
}

/// What a node needs to know of itself to write a subject's rows.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub node: &'a str,
    pub rows: &'a Rows,
    pub host_grace: Duration,
    pub unix_seconds: u64,
}

impl Tracked {
    pub fn new(subject: Subject, rows: &Rows) -> Self {
        let key = subject.key();
        let mut shared = Shared::default();
        shared.refresh(rows, &key);
        Self {
            key,
            subject,
            shared,
            succession: Succession::default(),
            task: None,
            reading: None,
            next_list_at: Instant::now(),
            has_unpublished_servers: true,
            members_warning: None,
            published_state: None,
            is_logged_as_failing: false,
        }
    }

    /// Takes the subject as a new plan has it. Says whether it must be read anew.
    pub fn follow_plan(&mut self, subject: Subject) -> bool {
        let must_read_anew = !subject.is_read_like(&self.subject);
        self.has_unpublished_servers |= subject != self.subject;
        self.subject = subject;
        if must_read_anew {
            self.reading = None;
        }
        must_read_anew
    }

    /// Steering forgets the addresses of a host that it has stopped wanting, if only for a moment.
    pub fn publish_again(&mut self) {
        self.has_unpublished_servers = true;
    }

    pub fn take_reading(&mut self, reading: Result<Listing, SourceError>) {
        let is_news = reading.is_ok() && self.reading.as_ref().is_some_and(|last| *last != reading);
        self.succession.note_reading(is_news && self.subject.is_local());
        self.reading = Some(reading);
    }

    /// Takes what other nodes have written.
    pub fn take_rows(&mut self, rows: &Rows) {
        if self.refresh(rows) != Change::None {
            self.succession.note_change_by_another();
        }
    }

    fn refresh(&mut self, rows: &Rows) -> Change {
        let change = self.shared.refresh(rows, &self.key);
        self.has_unpublished_servers |= change == Change::Servers;
        change
    }

    pub fn has_reading(&self) -> bool {
        self.reading.is_some()
    }

    /// The node's own reading, or why it is not to be believed. There is none before the first.
    pub fn believed(&self) -> Option<Result<&Listing, String>> {
        let listing = match self.reading.as_ref()? {
            Ok(listing) => listing,
            Err(error) => return Some(Err(error.to_string())),
        };
        let is_believed = !listing.servers.is_empty() || listing.has_withdrawn || self.subject.allows_empty();
        Some(match &listing.warning {
            _ if is_believed => Ok(listing),
            Some(why) => Err(format!("it lists nothing: {why}")),
            None if self.shared.servers.is_empty() => Ok(listing),
            None => Err("it lists nothing; if that is right, set `allow_empty = true`".into()),
        })
    }

    /// Writes the node's own reading if that is its turn. Gives nothing once the reading and the table agree.
    pub fn reconcile(&mut self, writer: Writer<'_>) -> Option<Step> {
        let believed = self.believed()?;
        let state = self.state_for(&believed, writer);
        let has_new_list = believed.as_ref().is_ok_and(|listing| !self.shared.has_list(&listing.servers));
        let reader = match &self.shared.state {
            None => Reader::Nobody,
            Some(shared) if shared.reader == writer.node => Reader::ThisNode,
            Some(shared) if shared.failure.is_some() => Reader::FailingNode,
            Some(_) => Reader::Another,
        };
        let has_same_state = match reader {
            Reader::Nobody | Reader::ThisNode => self.shared.state.as_ref() == Some(&state),
            Reader::Another => believed.is_ok(),
            Reader::FailingNode => believed.is_err(),
        };
        if has_same_state && !has_new_list {
            self.succession.note_agreement();
            return None;
        }
        let now = Instant::now();
        let step = self.succession.step(reader, now);
        if step != Step::Write {
            return Some(step);
        } else if has_new_list && now < self.next_list_at {
            return Some(Step::Wait);
        }
        let listing = self.reading.as_ref().and_then(|reading| reading.as_ref().ok()).filter(|_| has_new_list);
        writer.rows.write(&self.key, &state, listing.map(|listing| &listing.servers[..]));
        self.refresh(writer.rows);
        if has_new_list {
            self.next_list_at = now + PAUSE_PER_SERVER * self.shared.servers.len() as u32;
        }
        self.succession.note_agreement();
        None
    }

    /// The state that this node would write.
    fn state_for(&self, believed: &Result<&Listing, String>, writer: Writer<'_>) -> State {
        let since = self.shared.failure().map_or(writer.unix_seconds, |failure| failure.since);
        let is_host = matches!(self.subject, Subject::Host(_));
        let lapses_at = is_host.then(|| since.saturating_add(writer.host_grace.as_secs()));
        State {
            reader: writer.node.into(),
            failure: believed.as_ref().err().map(|why| Failure { why: why.clone(), since, lapses_at }),
            warning: believed.as_ref().ok().and_then(|listing| listing.warning.clone()),
        }
    }

    /// Whether this is a host that will lapse unless it resolves again.
    pub fn awaits_lapse(&self) -> bool {
        self.published_state == Some(HostState::Resolved) && self.shared.failure().is_some()
    }

    /// Hands on what has changed, and logs it.
    pub fn publish(&mut self, findings: &Findings, unix_seconds: u64) {
        let believed = self.believed();
        let is_read_here = matches!(believed, Some(Ok(_)));
        let own_fault = believed.and_then(Result::err);
        self.log(own_fault.as_deref(), is_read_here);
        findings.set_read_here(&self.key, is_read_here);

        // A node that reads the subject is about to take over from one that has failed.
        let failure = self.shared.failure().filter(|_| !is_read_here);
        let mut reading = ReadingStatus {
            read_by: self.shared.state.as_ref().map(|state| state.reader.clone()),
            fault: failure.map(|failure| failure.why.clone()),
            failing_since: failure.map(|failure| time_text(failure.since)),
            own_fault,
            warning: self.shared.state.as_ref().and_then(|state| state.warning.clone()),
        };
        let has_new_servers = std::mem::take(&mut self.has_unpublished_servers);
        match &self.subject {
            Subject::Source(of_pool) => {
                let pool = of_pool.pool.clone();
                let source = of_pool.source.listed_by.to_string();
                if has_new_servers {
                    let converted = of_pool.members(&self.shared.servers);
                    self.members_warning = converted.warning;
                    let members = converted.members.into();
                    findings
                        .set_members(&self.key, SourceMembers { pool: pool.clone(), source: source.clone(), members });
                }
                reading.warning = reading.warning.or(self.members_warning.clone());
                let members = self.shared.servers.len();
                findings.set_source_status(&self.key, SourceStatus { pool, source, members, reading });
            }
            Subject::Host(host) => {
                let addresses = self.shared.addresses();
                let state = match self.shared.host_state(unix_seconds) {
                    HostState::Lapsed if is_read_here && addresses.is_empty() => HostState::Awaited,
                    HostState::Lapsed if is_read_here => HostState::Resolved,
                    state => state,
                };
                if state == HostState::Lapsed && self.published_state == Some(HostState::Resolved) {
                    tracing::warn!("{} has not resolved for too long, so its servers count as down", self.subject);
                }
                if self.published_state.replace(state) != Some(state) || has_new_servers {
                    findings.set_addresses(host, HostAddresses { addresses: addresses.clone(), state });
                }
                let lapses_at = failure.filter(|_| !addresses.is_empty()).and_then(|failure| failure.lapses_at);
                let status = HostLookupStatus {
                    host: host.to_string(),
                    addresses,
                    lapses_at: lapses_at.map(time_text),
                    lapsed: state == HostState::Lapsed,
                    reading,
                };
                findings.set_host_status(&self.key, status);
            }
        }
    }

    fn log(&mut self, own_fault: Option<&str>, is_read_here: bool) {
        match own_fault {
            Some(why) if !self.is_logged_as_failing => {
                self.is_logged_as_failing = true;
                let kept = match self.subject {
                    Subject::Source(_) => input::count(self.shared.servers.len(), "member"),
                    Subject::Host(_) => format!("{} of its addresses", self.shared.servers.len()),
                };
                tracing::warn!("{}", printable(&format!("{} fails, and keeps {kept}: {why}", self.subject)));
            }
            None if is_read_here && self.is_logged_as_failing => {
                self.is_logged_as_failing = false;
                tracing::info!("{} works again", printable(&self.subject.to_string()));
            }
            _ => {}
        }
    }
}
