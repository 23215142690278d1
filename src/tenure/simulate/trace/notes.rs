//! What was passed over or assumed in a trace, for the user to see. Each thing is said once.

/// A file with a comment on every line must not fill the screen.
const MOST_NOTES: usize = 32;

#[derive(Default)]
pub struct Notes {
    all: Vec<String>,
    /// How many of them have been taken.
    taken: usize,
}

impl Notes {
    pub fn add(&mut self, note: &str) {
        if self.all.len() < MOST_NOTES && !self.all.iter().any(|earlier| earlier == note) {
            self.all.push(note.to_owned());
        }
    }

    pub fn take_new(&mut self) -> Vec<String> {
        let new = self.all[self.taken..].to_vec();
        self.taken = self.all.len();
        new
    }
}
