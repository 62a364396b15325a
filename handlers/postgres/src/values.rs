//! Reading the values of parameters. An error names the key, and never quotes the value.

use crate::syntax::Parameters;

pub(crate) struct Values(pub(crate) Parameters);

impl Values {
    /// An empty value counts as none.
    pub(crate) fn bytes(&self, key: &str) -> Option<Vec<u8>> {
        self.0.get(key).filter(|value| !value.is_empty()).cloned()
    }

    pub(crate) fn text(&self, key: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&self.bytes(key)?).into_owned())
    }

    pub(crate) fn is(&self, key: &str, value: &str) -> bool {
        self.text(key).is_some_and(|text| text == value)
    }

    /// The items between commas, of which some may be empty.
    pub(crate) fn list(&self, key: &str) -> Vec<String> {
        let items = |text: String| text.split(',').map(|item| item.trim().to_owned()).collect();
        self.text(key).map(items).unwrap_or_default()
    }

    pub(crate) fn choice<T: Copy>(
        &self,
        key: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, String> {
        let Some(text) = self.text(key) else {
            return Ok(None);
        };
        match choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&text))
        {
            Some((_, choice)) => Ok(Some(*choice)),
            None => {
                let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
                Err(format!("{key} must be one of {}", names.join(", ")))
            }
        }
    }

    /// Reads a key that is `disable`, `prefer` or `require`.
    pub(crate) fn is_required(&self, key: &str) -> Result<bool, String> {
        let choices = [("disable", false), ("prefer", false), ("require", true)];
        Ok(self.choice(key, &choices)?.unwrap_or(false))
    }
}
