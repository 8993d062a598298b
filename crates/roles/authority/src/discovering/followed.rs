//! One source or host: this node's own reading of it, what its publisher has written, and what is served.

use std::cmp::Ordering;
use std::time::Duration;

use discovery::{Found, Listing, SourceError};
use input::{printable, time_text};
use net::TaskGroup;
use protocol::discovery::{HostLookupStatus, ReadingStatus, SourceStatus};
use steer::HostState;
use tokio::time::Instant;

use super::election::{FileAge, Publisher, PublisherElection, Step};
use super::outbox::{HostAddresses, Outbox, SourceMembers};
use super::own_file::OwnFile;
use super::publication::{Change, Failure, List, Publication, State};
use super::rows::Rows;
use super::source_or_host::SourceOrHost;

const UNSHARED: &str = "the shared table is full, so each authority goes by its own reading";
/// A list is written and sent whole, so the next waits this long for each of its servers.
const PAUSE_PER_SERVER: Duration = Duration::from_micros(50);

pub struct FollowedSourceOrHost {
    key: String,
    pub source_or_host: SourceOrHost,
    pub publication: Publication,
    pub election: PublisherElection,
    /// The task that reads it. A node that answers no queries has none.
    pub task: Option<TaskGroup>,
    reading: Option<Result<Listing, SourceError>>,
    next_list_at: Instant,
    /// Whether the outbox lacks the latest servers.
    has_servers_to_hand_over: bool,
    /// What was passed over when the servers were made into members.
    members_warning: Option<String>,
    /// The host's state as steering was last told it.
    handed_state: Option<HostState>,
    /// Whether the log's last word on it is that it fails.
    is_logged_as_failing: bool,
}

/// What a node needs to know of itself to publish a reading.
#[derive(Clone, Copy)]
pub struct OwnNode<'a> {
    pub name: &'a str,
    pub rows: &'a Rows,
    pub host_grace: Duration,
    pub unix_seconds: u64,
}

/// Why a reading does not replace the last list.
#[derive(Debug, thiserror::Error)]
pub enum Unusable<'a> {
    #[error("{0}")]
    Failed(&'a SourceError),
    /// The text is the listing's warning, which says why it is empty.
    #[error("it lists nothing: {0}")]
    EmptyByFault(&'a str),
    #[error("it lists nothing; if that is right, set `allow_empty = true`")]
    Emptied,
}

type UsableReading<'a> = Result<&'a Listing, Unusable<'a>>;

impl FollowedSourceOrHost {
    pub fn new(source_or_host: SourceOrHost, rows: &Rows) -> Self {
        let key = source_or_host.key();
        let mut publication = Publication::default();
        publication.refresh(rows, &key);
        Self {
            key,
            source_or_host,
            publication,
            election: PublisherElection::default(),
            task: None,
            reading: None,
            next_list_at: Instant::now(),
            has_servers_to_hand_over: true,
            members_warning: None,
            handed_state: None,
            is_logged_as_failing: false,
        }
    }

    /// Takes the source as a new plan has it. Says whether it must be read anew.
    pub fn follow_plan(&mut self, source_or_host: SourceOrHost) -> bool {
        let must_read_anew = !source_or_host.is_read_like(&self.source_or_host);
        self.has_servers_to_hand_over |= source_or_host != self.source_or_host;
        self.source_or_host = source_or_host;
        if must_read_anew {
            self.reading = None;
        }
        must_read_anew
    }

    /// Steering forgets the addresses of a host that it has stopped wanting, if only for a moment.
    pub fn hand_over_again(&mut self) {
        self.has_servers_to_hand_over = true;
    }

    pub fn take_reading(&mut self, reading: Result<Listing, SourceError>, rows: &Rows, unix_millis: u64) {
        self.election.note_reading();
        self.reading = Some(reading);
        if self.source_or_host.is_own_file() {
            // A change is later than the one that has been published, even if this node's clock is behind.
            let now = unix_millis.max(self.publication.file_changed_at.saturating_add(1));
            let file = OwnFile::after_reading(rows.own_file(&self.key), self.usable_servers(), now);
            rows.set_own_file(&self.key, file);
        }
    }

    /// Takes what other nodes have written.
    pub fn take_rows(&mut self, rows: &Rows) {
        if self.refresh(rows) != Change::None {
            self.election.note_change_by_another();
        }
    }

    fn refresh(&mut self, rows: &Rows) -> Change {
        let change = self.publication.refresh(rows, &self.key);
        self.has_servers_to_hand_over |= change == Change::Servers;
        change
    }

    pub fn has_reading(&self) -> bool {
        self.reading.is_some()
    }

    /// The node's own reading, or why that is not to be served. There is none before the first.
    pub fn usable_reading(&self) -> Option<UsableReading<'_>> {
        let listing = match self.reading.as_ref()? {
            Ok(listing) => listing,
            Err(error) => return Some(Err(Unusable::Failed(error))),
        };
        let is_meant = !listing.servers.is_empty() || listing.has_withdrawn || self.source_or_host.allows_empty();
        Some(match &listing.warning {
            _ if is_meant => Ok(listing),
            Some(why) => Err(Unusable::EmptyByFault(why)),
            None if self.publication.servers.is_empty() => Ok(listing),
            None => Err(Unusable::Emptied),
        })
    }

    /// Publishes the node's own reading if that is its turn. Gives nothing once the reading and the table agree.
    pub fn reconcile(&mut self, node: OwnNode<'_>) -> Option<Step> {
        let reading = self.usable_reading()?;
        let state = self.state_for(&reading, node);
        let has_new_list = self.new_list().is_some();
        let publisher = self.publisher(node.name);
        if !has_new_list && self.needs_no_write(publisher, &state) {
            if state.failure.is_none() {
                self.date_own_file_as_published(node.rows);
            }
            self.election.note_agreement();
            return None;
        }
        let file_changed_at = node.rows.own_file(&self.key).map_or(0, |file| file.changed_at);
        let file_age = match file_changed_at.cmp(&self.publication.file_changed_at) {
            Ordering::Greater if has_new_list => FileAge::Newer,
            Ordering::Less if has_new_list => FileAge::Older,
            _ => FileAge::Undecided,
        };
        let now = Instant::now();
        let step = self.election.step(publisher, file_age, now);
        if step != Step::Write {
            return Some(step);
        } else if has_new_list && now < self.next_list_at {
            return Some(Step::Wait);
        }
        let list = self.new_list().map(|servers| List { servers: servers.into(), file_changed_at });
        node.rows.write(&self.key, &state, list.as_ref());
        drop(list);
        self.refresh(node.rows);
        if has_new_list {
            self.next_list_at = now + PAUSE_PER_SERVER * self.publication.servers.len() as u32;
        }
        self.election.note_agreement();
        None
    }

    fn usable_servers(&self) -> Option<&[Found]> {
        Some(&self.usable_reading()?.ok()?.servers)
    }

    /// The node's own list, if that is usable and differs from the published one.
    fn new_list(&self) -> Option<&[Found]> {
        self.usable_servers().filter(|servers| !self.publication.has_list(servers))
    }

    /// A file that has the published list must not count as later than the publisher's next, whatever the clocks say.
    fn date_own_file_as_published(&self, rows: &Rows) {
        if let Some(mut file) = rows.own_file(&self.key) {
            file.changed_at = file.changed_at.min(self.publication.file_changed_at);
            rows.set_own_file(&self.key, file);
        }
    }

    fn publisher(&self, own_name: &str) -> Publisher {
        match &self.publication.state {
            None => Publisher::Nobody,
            Some(state) if state.publisher == own_name => Publisher::ThisNode,
            Some(state) if state.failure.is_some() => Publisher::FailingNode,
            Some(_) => Publisher::Another,
        }
    }

    /// Whether the published state can stand, given the one that this node would write.
    fn needs_no_write(&self, publisher: Publisher, own_state: &State) -> bool {
        match publisher {
            // The first reading is always published, so that every node learns how it went.
            Publisher::Nobody => false,
            // The publisher keeps every word of its state up to date.
            Publisher::ThisNode => self.publication.state.as_ref() == Some(own_state),
            // A node that fails must find out whether the publisher is still there, or else nobody would tell of the failure.
            Publisher::Another => own_state.failure.is_none(),
            // A node that can read takes over. One that fails too has nothing to add.
            Publisher::FailingNode => own_state.failure.is_some(),
        }
    }

    /// The state that this node would write.
    fn state_for(&self, reading: &UsableReading<'_>, node: OwnNode<'_>) -> State {
        let since = self.publication.failure().map_or(node.unix_seconds, |failure| failure.since);
        let is_host = matches!(self.source_or_host, SourceOrHost::Host(_));
        let lapses_at = is_host.then(|| since.saturating_add(node.host_grace.as_secs()));
        State {
            publisher: node.name.into(),
            failure: reading.as_ref().err().map(|why| Failure { why: why.to_string(), since, lapses_at }),
            warning: reading.as_ref().ok().and_then(|listing| listing.warning.clone()),
        }
    }

    /// Whether this is a host that will lapse unless it resolves again.
    pub fn awaits_lapse(&self) -> bool {
        self.handed_state == Some(HostState::Resolved) && self.publication.failure().is_some()
    }

    /// Hands on what has changed, and logs it.
    pub fn hand_over(&mut self, outbox: &Outbox, rows: &Rows, unix_seconds: u64) {
        let own_reading = self.usable_reading();
        let is_read_here = matches!(own_reading, Some(Ok(_)));
        let own_fault = own_reading.and_then(Result::err).map(|why| why.to_string());
        self.log(own_fault.as_deref(), is_read_here);
        outbox.set_read_here(&self.key, is_read_here);

        // A node that can read it is about to take over from one that has failed.
        let failure = self.publication.failure().filter(|_| !is_read_here);
        let mut reading = ReadingStatus {
            read_by: self.publication.publisher().map(String::from),
            fault: failure.map(|failure| failure.why.clone()),
            failing_since: failure.map(|failure| time_text(failure.since)),
            own_fault,
            warning: self.publication.state.as_ref().and_then(|state| state.warning.clone()),
        };
        if rows.is_unshared(&self.key) {
            reading.warning.get_or_insert_with(|| UNSHARED.into());
        }
        let has_new_servers = std::mem::take(&mut self.has_servers_to_hand_over);
        match &self.source_or_host {
            SourceOrHost::Source(of_pool) => {
                let pool = of_pool.pool.clone();
                let source = of_pool.source.listed_by.to_string();
                if has_new_servers {
                    let converted = of_pool.members(&self.publication.servers);
                    self.members_warning = converted.warning;
                    let members = converted.members.into();
                    outbox
                        .set_members(&self.key, SourceMembers { pool: pool.clone(), source: source.clone(), members });
                }
                reading.warning = reading.warning.or(self.members_warning.clone());
                let members = self.publication.servers.len();
                outbox.set_source_status(&self.key, SourceStatus { pool, source, members, reading });
            }
            SourceOrHost::Host(host) => {
                let addresses = self.publication.addresses();
                let state = match self.publication.host_state(unix_seconds) {
                    HostState::Lapsed if is_read_here && addresses.is_empty() => HostState::Awaited,
                    HostState::Lapsed if is_read_here => HostState::Resolved,
                    state => state,
                };
                if state == HostState::Lapsed && self.handed_state == Some(HostState::Resolved) {
                    tracing::warn!(
                        "{} has not resolved for too long, so its servers count as down",
                        self.source_or_host
                    );
                }
                if self.handed_state.replace(state) != Some(state) || has_new_servers {
                    outbox.set_addresses(host, HostAddresses { addresses: addresses.clone(), state });
                }
                let lapses_at = failure.filter(|_| !addresses.is_empty()).and_then(|failure| failure.lapses_at);
                let status = HostLookupStatus {
                    host: host.to_string(),
                    addresses,
                    lapses_at: lapses_at.map(time_text),
                    lapsed: state == HostState::Lapsed,
                    reading,
                };
                outbox.set_host_status(&self.key, status);
            }
        }
    }

    fn log(&mut self, own_fault: Option<&str>, is_read_here: bool) {
        match own_fault {
            Some(why) if !self.is_logged_as_failing => {
                self.is_logged_as_failing = true;
                let kept = match self.source_or_host {
                    SourceOrHost::Source(_) => input::count(self.publication.servers.len(), "member"),
                    SourceOrHost::Host(_) => format!("{} of its addresses", self.publication.servers.len()),
                };
                tracing::warn!("{}", printable(&format!("{} fails, and keeps {kept}: {why}", self.source_or_host)));
            }
            None if is_read_here && self.is_logged_as_failing => {
                self.is_logged_as_failing = false;
                tracing::info!("{} works again", printable(&self.source_or_host.to_string()));
            }
            _ => {}
        }
    }
}
