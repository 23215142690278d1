//! Makes the text that comes from a policy safe to show.

/// The most characters that are kept of a log line, an error or a description.
pub const MESSAGE_CHARS: usize = 300;

/// Cuts a policy's text and blanks control characters, so that it stays one harmless line wherever
/// it is shown.
pub fn shorten(text: &str, chars: usize) -> String {
    text.chars()
        .take(chars)
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}
