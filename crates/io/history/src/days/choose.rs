//! Which of many saved days to read, so that each lookup counts exactly once.

use anyhow::{Context, anyhow, bail};
use rank::{Day, Parts, Recipe, Tallies};

use super::read::refusal;
use super::{Header, Kind, SavedDay};

/// Adds the days to what `tallies` has. `progress` is told of each file.
pub fn merge_into(
    tallies: &mut Tallies,
    mut files: Vec<SavedDay>,
    recipe: &Recipe,
    mut progress: impl FnMut(),
) -> anyhow::Result<()> {
    for file in &files {
        unlike(&file.header.recipe, recipe)
            .map_or(Ok(()), |why| Err(anyhow!(why)))
            .with_context(|| refusal(&file.path))?;
    }
    files.sort_by_cached_key(|SavedDay { header, .. }| {
        (header.day, header.kind, !is_usable(header, recipe), std::cmp::Reverse(header.facts.parts.pieces()))
    });
    let mut chosen = Vec::new();
    let mut superseded = Vec::<Day>::new();
    for files in files.chunk_by(|a, b| a.header.day == b.header.day) {
        let day = files[0].header.day;
        let read = tallies.days().get(&day).map(|facts| facts.parts.clone()).unwrap_or_default();
        let wanted = choose(files, &read)?;
        superseded.extend(
            files
                .iter()
                .zip(&wanted)
                .any(|(file, wanted)| *wanted && file.header.facts.parts.overlaps(&read))
                .then_some(day),
        );
        chosen.extend(wanted);
    }
    tallies.forget(&superseded)?;
    for (file, chosen) in files.iter().zip(chosen) {
        let theirs = &file.header.recipe;
        if !chosen {
            file.verify()?;
        } else if is_usable(&file.header, recipe) {
            file.load(recipe, tallies)?;
        } else {
            bail!("{}: it was made with {}, not with {}", refusal(&file.path), counters(theirs), counters(recipe));
        }
        progress();
    }
    Ok(())
}

/// For each of one day's files, whether to read it. `read` is what has come from captures; a file may hold that too.
fn choose(files: &[SavedDay], read: &Parts) -> anyhow::Result<Vec<bool>> {
    let mut wanted = vec![false; files.len()];
    let mut have = Parts::default();
    let parts = |at: usize| &files[at].header.facts.parts;
    let of_kind = |kind| (0..files.len()).filter(move |at| files[*at].header.kind == kind);
    let detailed = of_kind(Kind::Detailed).fold(read.clone(), |all, at| all.with(parts(at)));
    if let Some(summary) = of_kind(Kind::Summary).find(|at| !detailed.covers(parts(*at))) {
        let other = (0..files.len())
            .find(|at| !parts(summary).covers(parts(*at)))
            .map(|at| files[at].path.display().to_string());
        if let Some(other) = other.or((!parts(summary).covers(read)).then(|| "the captures".into())) {
            bail!(
                "{}: a summary cannot be merged with other traffic of its day, as in {other}; name its detailed file",
                refusal(&files[summary].path)
            );
        }
        wanted[summary] = true;
        return Ok(wanted);
    }
    for at in of_kind(Kind::Detailed) {
        if have.covers(parts(at)) || read.covers(parts(at)) {
            continue;
        }
        if let Some(other) = (0..at).find(|other| wanted[*other] && parts(*other).overlaps(parts(at))) {
            bail!(
                "{}: some of its traffic is in {} too, and would count twice; name the files that they were merged from",
                refusal(&files[at].path),
                files[other].path.display()
            );
        }
        wanted[at] = true;
        have = have.with(parts(at));
    }
    match (0..files.len()).find(|at| wanted[*at] && parts(*at).overlaps(read)) {
        Some(at) if !have.covers(read) => {
            bail!("{}: some of its traffic is in the captures too, and would count twice", refusal(&files[at].path))
        }
        _ => Ok(wanted),
    }
}

/// A detailed day's added counters can count as `other`.
fn is_usable(header: &Header, recipe: &Recipe) -> bool {
    header.recipe.counters == recipe.counters || recipe.counters.is_empty() && header.kind == Kind::Detailed
}

fn unlike(theirs: &Recipe, ours: &Recipe) -> Option<String> {
    let flags = [("level", theirs.level.name(), ours.level.name()), ("by", theirs.by.name(), ours.by.name())];
    if let Some((flag, theirs, ours)) = flags.into_iter().find(|(_, theirs, ours)| theirs != ours) {
        return Some(format!("it was made with `--{flag} {theirs}`, and this ranking has `--{flag} {ours}`"));
    }
    let why = match (&theirs.key, &ours.key) {
        (theirs, ours) if theirs == ours => return None,
        (None, _) => "it was made without a hash key, and this ranking has one",
        (_, None) => "it was made with a hash key, and this ranking has none; give the key with --hash-key",
        _ => "it was made with another hash key than the rest of this ranking",
    };
    Some(why.into())
}

fn counters(recipe: &Recipe) -> String {
    let names: Vec<String> = recipe.counters.iter().map(|extra| format!("`{extra}`")).collect();
    if names.is_empty() { "no added counter".into() } else { format!("the added counters {}", names.join(", ")) }
}
