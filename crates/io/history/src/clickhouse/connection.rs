//! Queries and inserts, sent only to servers that have been set up.

use net::http::Bytes;

use super::Table;
use super::error::Error;
use super::http::{Client, Reply, Request};
use super::rows::Reader;
use super::setup::Setup;
use crate::config::Server;

/// The way to the configured servers. It keeps no socket open: each request makes its own.
pub struct Connection {
    pub server: Server,
    pub client: Client,
    setup: Setup,
}

impl Connection {
    pub fn new(server: &Server) -> Self {
        Self { server: server.clone(), client: Client::new(server), setup: Setup::default() }
    }

    /// Makes the tables and checks the cluster, unless that was done lately.
    pub fn prepare(&self) -> anyhow::Result<()> {
        self.setup.ensure(&self.client, &self.server)?;
        Ok(())
    }

    /// The table's name as a query must give it.
    pub fn path(&self, table: Table) -> String {
        table.path(&self.server)
    }

    /// Gives `take` each row of the result.
    pub fn select(&self, query: &str, take: impl FnMut(&mut Reader<'_>) -> std::io::Result<()>) -> anyhow::Result<()> {
        self.send(Request::select(query), |reply| reply.each_row(take))
    }

    /// Runs a query whose result is one number. A result without rows counts as 0.
    pub fn select_number(&self, query: &str) -> anyhow::Result<i64> {
        let mut number = 0;
        self.select(query, |row| {
            number = row.number()?;
            Ok(())
        })?;
        Ok(number)
    }

    /// Sends the rows as one insert.
    pub fn insert(&self, table: Table, rows: Bytes) -> anyhow::Result<()> {
        self.send(Request::insert(&self.path(table), rows), |reply| Ok(reply.finish()?))
    }

    fn send(&self, request: Request, read: impl FnOnce(Reply) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let request = request.with_settings(self.setup.ensure(&self.client, &self.server)?);
        let result = self.client.send_to_any(&request).map_err(anyhow::Error::from).and_then(read);
        if let Err(error) = &result
            && !error.downcast_ref().is_some_and(Error::is_about_the_rows)
        {
            self.setup.invalidate();
        }
        result
    }
}
