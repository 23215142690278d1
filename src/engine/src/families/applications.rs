//! Proposes a tenant for each application, from the patterns of the families.
//!
//! A program's keys tend to start with the same word, its *root*: `shop:` in `shop:cart:*`. Families with
//! one root are taken for one application, since a page is of no use apart from its headers.

use super::pattern::Pattern;
use super::report::{Application, FamilyReport, OTHER};

/// These end a root. The weak ones are also found within names, and so count only where there is no other.
const STRONG_SEPARATORS: [char; 3] = [':', '/', '|'];
const WEAK_SEPARATORS: [char; 3] = ['_', '.', '-'];
/// MediaWiki puts this before some of its keys. All start with a wiki's name or with `global`, with or without it.
const MEDIAWIKI_WRAPPER: &str = "WANCache:";
const MEDIAWIKI_GLOBAL: &str = "global:";
/// Well within what a tenant's name may have.
const MOST_NAME_CHARS: usize = 32;

/// Fills in the applications and commands of one tenant's families, which are the largest first.
///
/// `is_here` says whether keys that start so still come to this tenant, and `is_taken` whether there is a tenant of some
/// name. `left_out` are its keys that are not to be compressed, which a new one must not either.
pub fn propose_applications(
    reports: &mut [FamilyReport],
    left_out: &[Pattern],
    is_here: impl Fn(&str) -> bool,
    is_taken: impl Fn(&str) -> bool,
) {
    let starts: Vec<String> = reports
        .iter()
        .map(|report| fixed_start(&report.pattern).into())
        .map(|start: String| {
            if is_here(&start) {
                start
            } else {
                String::new()
            }
        })
        .collect();
    let mut names: Vec<String> = Vec::new();
    for mut prefixes in group_roots(&starts) {
        prefixes.retain(|prefix| is_here(prefix));
        let Some(first) = prefixes.first() else {
            continue;
        };
        let name = free_name(first, |name| {
            is_taken(name) || names.iter().any(|offered| offered == name)
        });
        names.push(name.clone());
        let application = Application { name, prefixes };
        let mut command = Some(command_for(&application, left_out));
        for (report, start) in reports.iter_mut().zip(&starts) {
            if application
                .prefixes
                .iter()
                .any(|prefix| start.starts_with(prefix))
            {
                report.application = Some(application.clone());
                report.command = command.take();
            }
        }
    }
}

/// What all keys of the family start with.
fn fixed_start(pattern: &str) -> &str {
    match pattern.split_once('*') {
        Some((start, _)) => start,
        None if pattern == OTHER || pattern.contains(' ') => "",
        None => pattern,
    }
}

/// The first word, with the separators before it and the one after.
fn root_of(start: &str) -> &str {
    let word_at = start.find(char::is_alphanumeric).unwrap_or(start.len());
    let rest = &start[word_at..];
    match rest
        .find(STRONG_SEPARATORS)
        .or_else(|| rest.find(WEAK_SEPARATORS))
    {
        Some(separator_at) => &start[..=word_at + separator_at],
        None => start,
    }
}

/// The prefixes of each application.
fn group_roots(starts: &[String]) -> Vec<Vec<String>> {
    let mut mediawiki = Vec::new();
    for wrapped in starts
        .iter()
        .filter_map(|start| start.strip_prefix(MEDIAWIKI_WRAPPER))
    {
        mediawiki.extend([MEDIAWIKI_WRAPPER, MEDIAWIKI_GLOBAL]);
        mediawiki.extend(wrapped.find(':').map(|colon_at| &wrapped[..=colon_at]));
    }
    let mediawiki = without_repeats(&mediawiki);

    let is_mediawikis = |start: &str| mediawiki.iter().any(|prefix| start.starts_with(prefix));
    let others: Vec<&str> = starts
        .iter()
        .filter(|start| !start.is_empty() && !is_mediawikis(start))
        .map(|start| root_of(start))
        .collect();
    let mut groups: Vec<Vec<String>> = without_repeats(&others)
        .into_iter()
        .map(|root| vec![root])
        .collect();
    groups.push(mediawiki);
    groups
}

/// Also leaves out those that a shorter one covers.
fn without_repeats(prefixes: &[&str]) -> Vec<String> {
    let mut kept: Vec<String> = Vec::new();
    for &prefix in prefixes {
        let is_covered = prefixes
            .iter()
            .any(|&other| other != prefix && prefix.starts_with(other));
        if !is_covered && !kept.iter().any(|known| known == prefix) {
            kept.push(prefix.into());
        }
    }
    kept
}

fn command_for(application: &Application, left_out: &[Pattern]) -> String {
    let mut words = vec![format!("tenure tenant add {}", application.name)];
    words.extend(
        application
            .prefixes
            .iter()
            .map(|prefix| option("prefix", prefix)),
    );
    words.extend(
        left_out
            .iter()
            .map(|pattern| option("compress-except", &pattern.text())),
    );
    words.join(" ")
}

/// As a shell takes it.
fn option(name: &str, value: &str) -> String {
    // After a space, a leading `-` would be read as another flag.
    let joint = if value.starts_with('-') { '=' } else { ' ' };
    let quoted = value.replace('\'', r"'\''");
    format!("--{name}{joint}'{quoted}'")
}

/// The root's words, with a number if that name is taken.
fn free_name(root: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let words: Vec<&str> = root
        .split(|c: char| !c.is_ascii_alphabetic())
        .filter(|word| !word.is_empty())
        .collect();
    let mut stem = match words[..] {
        _ if root == MEDIAWIKI_WRAPPER => "mediawiki".into(),
        // Without a `KEY_PREFIX`, Django's keys start with their version, as in `:1:`.
        [] if root.starts_with(':') => "django".into(),
        [] => "application".into(),
        _ => words.join("-").to_ascii_lowercase(),
    };
    stem.truncate(MOST_NAME_CHARS);
    let mut name = stem.clone();
    let mut number = 1;
    while is_taken(&name) {
        number += 1;
        name = format!("{stem}-{number}");
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    fn groups(patterns: &[&str]) -> Vec<String> {
        let starts: Vec<String> = patterns
            .iter()
            .map(|pattern| fixed_start(pattern).into())
            .collect();
        let groups = group_roots(&starts)
            .into_iter()
            .filter(|group| !group.is_empty());
        groups.map(|group| group.join(" ")).collect()
    }

    #[test]
    fn families_with_one_root_are_one_application() {
        let patterns = [
            ":1:views.page.*",
            ":1:views.header.*",
            "my-shop:cart:*",
            "my-blog:*",
            "sess_*",
            "*:posts",
            "other",
        ];
        assert_eq!(groups(&patterns), [":1:", "my-shop:", "my-blog:", "sess_"]);
        assert_eq!(
            groups(&["laravel_cache:*", "laravel_session*", "n*"]),
            ["laravel_", "n"]
        );
    }

    #[test]
    fn mediawikis_spellings_are_one_application_whatever_the_wiki_is_called() {
        let patterns = [
            "de_wiki:pcache:*",
            "WANCache:de_wiki:page:*",
            "WANCache:global:user:*",
            "wiki:*",
        ];
        assert_eq!(groups(&patterns), ["wiki:", "WANCache: global: de_wiki:"]);
    }
}
