//! Which of many saved days to read, so that each lookup counts exactly once.

use anyhow::{anyhow, bail};
use rank::{CellCollector, Day, Parts, Recipe};

use super::read::refusal;
use super::{Header, Kind, SavedDay};

/// Adds the days to what `collector` has. `progress` is told of each file.
pub fn merge_into(
    collector: &mut CellCollector,
    mut files: Vec<SavedDay>,
    recipe: &Recipe,
    mut progress: impl FnMut(),
) -> anyhow::Result<()> {
    for file in &files {
        if let Some(why) = recipe_mismatch(&file.header.recipe, recipe) {
            return Err(anyhow!(why).context(refusal(&file.path)));
        }
    }
    // Within a day and a kind, the files that can be used and hold the most traffic come first.
    files.sort_by_cached_key(|SavedDay { header, .. }| {
        (header.day, header.kind, !is_usable(header, recipe), std::cmp::Reverse(header.facts.parts.pieces()))
    });
    let mut chosen = Vec::new();
    let mut superseded = Vec::<Day>::new();
    for files in files.chunk_by(|a, b| a.header.day == b.header.day) {
        let day = files[0].header.day;
        let captured = collector.days().get(&day).map(|facts| facts.parts.clone()).unwrap_or_default();
        let wanted = choose(files, &captured)?;
        if files.iter().zip(&wanted).any(|(file, wanted)| *wanted && file.header.facts.parts.overlaps(&captured)) {
            superseded.push(day);
        }
        chosen.extend(wanted);
    }
    collector.forget(&superseded)?;
    for (file, chosen) in files.iter().zip(chosen) {
        let theirs = &file.header.recipe;
        if !chosen {
            file.verify()?;
        } else if is_usable(&file.header, recipe) {
            file.load(recipe, collector)?;
        } else {
            bail!("{}: it was made with {}, not with {}", refusal(&file.path), counters(theirs), counters(recipe));
        }
        progress();
    }
    Ok(())
}

/// For each of one day's files, whether to read it. `captured` is the traffic that has already come from captures. A file
/// may hold that too.
fn choose(files: &[SavedDay], captured: &Parts) -> anyhow::Result<Vec<bool>> {
    let mut in_detail = captured.clone();
    for file in files.iter().filter(|file| file.header.kind == Kind::Detailed) {
        in_detail = in_detail.with(parts(file));
    }
    // A summary is read only if it has traffic that is nowhere else.
    let needed_summary =
        files.iter().position(|file| file.header.kind == Kind::Summary && !in_detail.covers(parts(file)));
    match needed_summary {
        Some(summary_at) => {
            ensure_summary_is_whole(&files[summary_at], files, captured)?;
            Ok((0..files.len()).map(|at| at == summary_at).collect())
        }
        None => choose_detailed(files, captured),
    }
}

/// A summary has only the numbers of distinct sets, which cannot be added to. So it must hold all of its day's traffic.
fn ensure_summary_is_whole(summary: &SavedDay, files: &[SavedDay], captured: &Parts) -> anyhow::Result<()> {
    let other = match files.iter().find(|file| !parts(summary).covers(parts(file))) {
        Some(file) => file.path.display().to_string(),
        None if !parts(summary).covers(captured) => "the captures".into(),
        None => return Ok(()),
    };
    bail!(
        "{}: a summary cannot be merged with other traffic of its day, as in {other}; name its detailed file",
        refusal(&summary.path)
    )
}

fn choose_detailed(files: &[SavedDay], captured: &Parts) -> anyhow::Result<Vec<bool>> {
    let mut wanted = vec![false; files.len()];
    let mut chosen = Vec::<&SavedDay>::new();
    let mut chosen_parts = Parts::default();
    for (at, file) in files.iter().enumerate() {
        if file.header.kind != Kind::Detailed || chosen_parts.covers(parts(file)) || captured.covers(parts(file)) {
            continue;
        }
        if let Some(other) = chosen.iter().find(|other| parts(other).overlaps(parts(file))) {
            bail!(
                "{}: some of its traffic is in {} too, and would count twice; name the files that they were merged from",
                refusal(&file.path),
                other.path.display()
            );
        }
        wanted[at] = true;
        chosen.push(file);
        chosen_parts = chosen_parts.with(parts(file));
    }
    // The files can take the place of the captures only if they have all of the captures' traffic.
    if let Some(file) = chosen.iter().find(|file| parts(file).overlaps(captured))
        && !chosen_parts.covers(captured)
    {
        bail!("{}: some of its traffic is in the captures too, and would count twice", refusal(&file.path));
    }
    Ok(wanted)
}

fn parts(file: &SavedDay) -> &Parts {
    &file.header.facts.parts
}

/// A detailed day's added counters can count as `other`.
fn is_usable(header: &Header, recipe: &Recipe) -> bool {
    header.recipe.counters == recipe.counters || recipe.counters.is_empty() && header.kind == Kind::Detailed
}

/// Why a file's recipe does not fit the ranking's, if it does not. Added counters are not compared.
fn recipe_mismatch(theirs: &Recipe, ours: &Recipe) -> Option<String> {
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
