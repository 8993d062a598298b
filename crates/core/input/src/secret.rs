//! Passwords and the like, which a configuration keeps in files of their own.

use crate::{Files, Problems, Table, Value, quote_path};

const MAX_BYTES: u64 = 1 << 20;

impl Value {
    /// The text of the file that it names, without the space around it.
    pub fn secret(&self, files: &dyn Files, problems: &mut Problems) -> Option<String> {
        let path = self.path(problems)?;
        let read = files.read_text(&path, MAX_BYTES);
        let text = read.map_err(|why| problems.error(&self.place, format!("cannot read {}: {why}", quote_path(&path))));
        Some(String::from_utf8_lossy(&text.ok()?).trim().into())
    }

    /// Itself, unless it is a URL with a password. The error does not repeat that.
    pub fn without_password(&self, problems: &mut Problems) -> Option<&Self> {
        if self.as_text().is_some_and(|text| text.contains('@')) {
            problems.error(&self.place, format!("`{}` holds an `@`; use `user` and `password_file`", self.key));
            return None;
        }
        Some(self)
    }
}

/// Takes a table's `user` and `password_file`.
pub fn login(table: &mut Table, files: &dyn Files, problems: &mut Problems) -> Option<(String, String)> {
    let user = table.take("user");
    let password = table.take("password_file");
    if user.is_some() != password.is_some() {
        problems.error(&table.place, "`user` and `password_file` go together; set both, or neither");
    }
    Some((user?.text(problems)?.into(), password?.secret(files, problems)?))
}
