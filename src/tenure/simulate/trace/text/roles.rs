//! Gives each column its role: by its heading or its place, and then by the user's `--column`s.

use anyhow::{Context, Result, ensure};

use super::fields::quoted;
use crate::simulate::trace::entry::Role;
use crate::simulate::trace::options::{ColumnChoice, TraceOptions};

/// The roles that a header gives by itself. `published` are a format's own headings, beside ours.
pub fn of_header(headings: &[Vec<u8>], published: &[(&str, Role)]) -> Vec<Role> {
    let role_of = |heading: &Vec<u8>| {
        let heading = String::from_utf8_lossy(heading);
        let own = published
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&heading));
        let role = own.map(|(_, role)| *role);
        role.or(Role::named(&heading)).unwrap_or(Role::Ignored)
    };
    headings.iter().map(role_of).collect()
}

/// Whether a header has a column for the key, once the user's choices are applied.
pub fn has_key(roles: &[Role], headings: &[Vec<u8>], options: &TraceOptions) -> bool {
    match options.choices().find(|choice| choice.role == Role::Key) {
        Some(choice) => headed(choice, headings).is_some(),
        None => roles.contains(&Role::Key),
    }
}

/// Applies every `--column`. `headings` is empty for a file without a header.
pub fn choose(roles: &mut [Role], headings: &[Vec<u8>], options: &TraceOptions) -> Result<()> {
    // All are cleared before any is set, so that two columns can change places.
    for choice in options.choices() {
        ensure!(
            !choice.theirs.is_empty() || roles.contains(&choice.role),
            "{choice}: there is no such column to ignore"
        );
        for role in roles.iter_mut().filter(|role| **role == choice.role) {
            *role = Role::Ignored;
        }
    }
    let mut chosen = Vec::new();
    for choice in options.choices().filter(|choice| !choice.theirs.is_empty()) {
        let column = headed(choice, headings)
            .or(choice.position())
            .filter(|column| *column < roles.len())
            .with_context(|| no_such_column(choice, headings, roles.len()))?;
        ensure!(
            !chosen.contains(&column),
            "{choice}: another --column has chosen that column"
        );
        chosen.push(column);
        roles[column] = choice.role;
    }
    Ok(())
}

/// The column whose heading the choice names.
fn headed(choice: ColumnChoice, headings: &[Vec<u8>]) -> Option<usize> {
    let is_named = |heading: &Vec<u8>| heading.eq_ignore_ascii_case(choice.theirs.as_bytes());
    let column = headings.iter().position(is_named)?;
    (!choice.theirs.is_empty()).then_some(column)
}

fn no_such_column(choice: ColumnChoice, headings: &[Vec<u8>], columns: usize) -> String {
    if headings.is_empty() {
        return format!(
            "{choice}: there is no header, and the columns are numbered 1 to {columns}"
        );
    }
    let names: Vec<_> = headings.iter().map(|heading| quoted(heading)).collect();
    format!("{choice}: the columns are {}", names.join(", "))
}

/// Each role, with its column's heading or number unless that is the role's own name.
pub fn describe(roles: &[Role], headings: &[Vec<u8>]) -> Vec<(Role, Option<String>)> {
    let describe_one = |(column, &role): (usize, &Role)| {
        let source = match headings.get(column) {
            Some(heading) if heading.eq_ignore_ascii_case(role.name().as_bytes()) => None,
            Some(heading) => Some(quoted(heading)),
            None => Some((column + 1).to_string()),
        };
        (role != Role::Ignored).then_some((role, source))
    };
    roles.iter().enumerate().filter_map(describe_one).collect()
}
