//! What every authority must have alike of a zone: its keys, and its updates.
//!
//! Each is one numbered document, on the node's disk and, in a cluster, on the bus. A change is made to the cluster's
//! first, and only if that still has the number that the change was made from. So changes are in one order everywhere.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use bus::{ClusterRequest, Document, ODD_REPLY, Reply, Request};
use data_encoding::BASE64;
use dnssec::Keyring;
use plan::tenure::Epoch;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use transfer::Changes;
use wire::{Name, Rtype, name};
use zone::Record;

use crate::zones::{Household, blocking, folder};

/// A holder's documents are numbered from its epoch times this. So they outrank the last holder's in the cluster's
/// table, and a number tells whose a document is. Epochs are seconds, and no zone takes so many changes in one.
const NUMBERS_PER_EPOCH: u64 = 1 << 20;

pub trait Content: Clone + Serialize + DeserializeOwned + Send + Sync + 'static {
    const KIND: &str;
    const IS_SECRET: bool;
    /// What removing its file does.
    const WITHOUT: &str;

    fn check(&self, zone: &Name) -> Result<(), String>;
}

#[derive(Serialize, Deserialize)]
pub struct Entry<T> {
    /// Made with the first. Two that differ in it were never the same, so neither may replace the other.
    lineage: String,
    number: u64,
    #[serde(flatten)]
    pub content: T,
}

pub struct Ledger<T> {
    zone: Name,
    path: PathBuf,
    first_number: u64,
    /// The number of an earlier holder's document that the cluster still has, and that our first is to replace.
    leftover: Option<u64>,
    pub entry: Option<Arc<Entry<T>>>,
}

pub fn key(kind: &str, zone: &Name) -> String {
    format!("{kind} {zone}")
}

pub fn zone_of(key: &str) -> Option<Name> {
    Name::parse(key.split_once(' ')?.1).ok()
}

pub fn read<T: Content>(path: &Path, zone: &Name) -> Result<Option<Entry<T>>, String> {
    let entry: Option<Entry<T>> = folder::read(path, T::WITHOUT)?;
    let checked = entry.as_ref().map_or(Ok(()), |entry| entry.content.check(zone));
    checked.map(|()| entry).map_err(|why| format!("{}: {why}", stored::damaged(path, T::WITHOUT)))
}

impl<T: Content> Ledger<T> {
    pub fn open(path: &Path, zone: &Name, epoch: Epoch) -> Result<Self, String> {
        Ok(Self {
            zone: zone.clone(),
            path: path.into(),
            first_number: epoch.saturating_mul(NUMBERS_PER_EPOCH).max(1),
            leftover: None,
            entry: read(path, zone)?.map(Arc::new),
        })
    }

    pub fn content(&self) -> Option<&T> {
        self.entry.as_ref().map(|entry| &entry.content)
    }

    pub fn number(&self) -> Option<u64> {
        self.entry.as_ref().map(|entry| entry.number)
    }

    pub fn key(&self) -> String {
        key(T::KIND, &self.zone)
    }

    /// Takes the cluster's if that is later, and gives it ours if that is.
    pub async fn reconcile(&mut self, household: &Household) -> Result<(), String> {
        let theirs = household.fetch(self.key()).await?;
        let version = theirs.as_ref().map(|theirs| theirs.version);
        if let Some(theirs) = theirs {
            self.take(theirs, household).await?;
        }
        match self.entry.as_ref().filter(|own| Some(own.number) > version) {
            Some(own) if !household.swap(version, self.document(own, household)?).await? => {
                Err(format!("another node has just changed its {}", T::KIND))
            }
            _ => Ok(()),
        }
    }

    pub async fn take(&mut self, Document { key, value, .. }: Document, household: &Household) -> Result<(), String> {
        let value = if T::IS_SECRET { unseal(&key, &value, household)?.into() } else { value };
        let unreadable = |why: String| format!("the cluster's {} cannot be read: {why}", T::KIND);
        let theirs = Entry::<T>::deserialize(&*value).map_err(|why| unreadable(why.to_string()))?;
        theirs.content.check(&self.zone).map_err(unreadable)?;
        let is_of_our_lineage = self.entry.as_ref().is_some_and(|own| own.lineage == theirs.lineage);
        if theirs.number < self.first_number && !is_of_our_lineage {
            self.leftover = Some(theirs.number);
            return Ok(());
        }
        match &self.entry {
            Some(own) if own.lineage != theirs.lineage => Err(format!(
                "the cluster has other {} for it than {}; to take the cluster's, move that file away and restart",
                T::KIND,
                self.path.display()
            )),
            Some(own) if own.number >= theirs.number => Ok(()),
            _ => self.keep(theirs).await,
        }
    }

    /// Returns once it is durable; or says that another node came first, and nothing is changed.
    pub async fn commit(&mut self, content: T, household: &Household) -> Result<bool, String> {
        let lineage = self.entry.as_ref().map_or(format!("{:016x}", fastrand::u64(..)), |own| own.lineage.clone());
        let number = self.number().unwrap_or(0).saturating_add(1).max(self.first_number);
        let entry = Entry { lineage, number, content };
        let replaced = self.number().or(self.leftover);
        if household.bus.is_clustered() && !household.swap(replaced, self.document(&entry, household)?).await? {
            return Ok(false);
        }
        self.keep(entry).await.map(|()| true)
    }

    async fn keep(&mut self, entry: Entry<T>) -> Result<(), String> {
        let path = self.path.clone();
        self.entry = Some(blocking(move || folder::write(&path, &entry).map(|()| entry.into())).await?);
        Ok(())
    }

    fn document(&self, entry: &Entry<T>, household: &Household) -> Result<Document, String> {
        let key = self.key();
        let value = serde_json::to_value(entry).map_err(|why| why.to_string())?;
        let value = if T::IS_SECRET { seal(&key, &value, household)? } else { value };
        Ok(Document { key, version: entry.number, value: value.into() })
    }
}

impl Household {
    pub(in crate::zones) async fn ask(&self, request: ClusterRequest) -> Result<Reply, String> {
        let _turn = self.errands.acquire().await;
        self.bus.request(Request::Cluster(request)).await
    }

    pub(in crate::zones) async fn fetch(&self, key: String) -> Result<Option<Document>, String> {
        let Reply::Document(document) = self.ask(ClusterRequest::Fetch(key)).await? else {
            return Err(ODD_REPLY.into());
        };
        Ok(document)
    }

    async fn swap(&self, after: Option<u64>, document: Document) -> Result<bool, String> {
        Ok(matches!(self.ask(ClusterRequest::Swap(after, document)).await?, Reply::Verdict(true)))
    }

    /// Those that do not serve what the cluster has now, each with the reason. It takes no turn, since it waits for
    /// stewards that may need one.
    pub(in crate::zones) async fn lagging_authorities(&self) -> Result<Vec<String>, String> {
        match self.bus.request(Request::Cluster(ClusterRequest::AwaitAuthorities)).await? {
            Reply::Reach(reach) => {
                Ok(reach.unreached.iter().map(|it| format!("{} ({})", it.node, it.reason)).collect())
            }
            _ => Err(ODD_REPLY.into()),
        }
    }

    fn sealing_key(&self) -> Result<RandomizedNonceKey, String> {
        let key = self.config.seal.and_then(|secret| RandomizedNonceKey::new(&AES_256_GCM, &secret).ok());
        key.ok_or("[authority] has no `key_secret_file`; add one, and restart".into())
    }
}

/// The document's key is covered too, so that one zone's keys cannot pass for another's.
fn seal(key: &str, value: &Value, household: &Household) -> Result<Value, String> {
    let mut bytes = value.to_string().into_bytes();
    let nonce = household.sealing_key()?.seal_in_place_append_tag(Aad::from(key), &mut bytes);
    let nonce = nonce.or(Err("its keys cannot be sealed"))?;
    Ok(BASE64.encode(&[&nonce.as_ref()[..], &bytes].concat()).into())
}

fn unseal(key: &str, value: &Value, household: &Household) -> Result<Value, String> {
    let opener = household.sealing_key()?;
    let open = || {
        let mut bytes = BASE64.decode(value.as_str()?.as_bytes()).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        serde_json::from_slice(opener.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(key), sealed).ok()?)
            .ok()
    };
    open().ok_or(
        "the cluster's keys for it are sealed with another `key_secret_file`; give every authority the same".into(),
    )
}

impl Content for Keyring {
    const KIND: &str = "keys";
    const IS_SECRET: bool = true;
    const WITHOUT: &str = "put a backup in its place";

    fn check(&self, _: &Name) -> Result<(), String> {
        self.open().map(drop)
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "Lines", try_from = "Lines")]
pub struct Updates(pub Arc<Changes>);

#[derive(Serialize, Deserialize)]
struct Lines {
    added: Vec<Line>,
    removed: Vec<Line>,
}

#[derive(Serialize, Deserialize)]
struct Line {
    name: String,
    #[serde(rename = "type")]
    rtype: String,
    ttl: u32,
    /// In base64.
    data: String,
}

impl From<Updates> for Lines {
    fn from(Updates(changes): Updates) -> Self {
        let line = |Record { owner, rtype, ttl, data }: &Record| Line {
            name: Name::from_wire(owner).to_string(),
            rtype: rtype.to_string(),
            ttl: *ttl,
            data: BASE64.encode(data),
        };
        let [added, removed] = [&changes.added, &changes.removed].map(|list| list.iter().map(line).collect());
        Self { added, removed }
    }
}

impl TryFrom<Lines> for Updates {
    type Error = String;

    fn try_from(Lines { added, removed }: Lines) -> Result<Self, String> {
        let record = |Line { name, rtype, ttl, data }: &Line| {
            let data = BASE64.decode(data.as_bytes()).ok().filter(|data| data.len() <= u16::MAX.into())?;
            Record::checked(&Name::parse(name).ok()?, Rtype::parse(rtype.as_bytes())?, *ttl, &data)
        };
        let [added, removed] = [added, removed].map(|lines| {
            let read =
                |line: &Line| record(line).ok_or(format!("a record of {} is malformed", input::quote(&line.name)));
            let mut records = lines.iter().map(read).collect::<Result<Vec<_>, _>>()?;
            records.sort();
            Ok::<_, String>(records)
        });
        Ok(Self(Changes { added: added?, removed: removed? }.into()))
    }
}

impl Content for Updates {
    const KIND: &str = "updates";
    const IS_SECRET: bool = false;
    const WITHOUT: &str = "serve the zone without its dynamic updates";

    fn check(&self, zone: &Name) -> Result<(), String> {
        let stray = self.0.added.iter().find(|record| !name::is_within(&record.owner, zone.wire()));
        stray.map_or(Ok(()), |stray| Err(format!("`{}` is outside the zone", Name::from_wire(&stray.owner))))
    }
}
