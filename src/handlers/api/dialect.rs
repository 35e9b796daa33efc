//! The API's two spellings of field names. The code uses snake_case, and converts responses to camelCase.

/// The values under these keys are the user's own data, whose keys are not renamed.
const FREE_FORM: [&str; 11] = [
    "after",
    "before",
    "creator",
    "details",
    "eq",
    "headers",
    "labels",
    "permissions",
    "rows",
    "schema",
    "value",
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Camel,
    Snake,
}

impl Dialect {
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Camel => "/v1beta1",
            Self::Snake => "/api/v1beta1",
        }
    }

    /// The dialect that a path's prefix selects, and the rest of the path if it has either prefix.
    pub fn of(path: &str) -> (Self, Option<&str>) {
        let rest = |dialect: Self| {
            path.strip_prefix(dialect.prefix())
                .filter(|rest| rest.starts_with('/'))
        };
        rest(Self::Snake).map_or((Self::Camel, rest(Self::Camel)), |rest| {
            (Self::Snake, Some(rest))
        })
    }

    pub fn name(self, snake: &str) -> String {
        let mut name = String::new();
        self.push_name(snake, &mut name);
        name
    }

    fn push_name(self, snake: &str, out: &mut String) {
        if self == Self::Snake {
            return out.push_str(snake);
        }
        let mut words = snake.split('_');
        out.extend(words.next());
        for mut letters in words.map(str::chars) {
            out.extend(letters.next().map(|first| first.to_ascii_uppercase()));
            out.push_str(letters.as_str());
        }
    }

    /// Renames each part of a field's path, such as `resources[1].options.expiration_date`.
    pub fn path(self, snake: &str) -> String {
        let mut is_free = false;
        let parts = snake.split('.').map(|part| {
            let renamed = if is_free {
                part.to_owned()
            } else {
                self.name(part)
            };
            is_free |= FREE_FORM.contains(&part.split('[').next().unwrap_or(part));
            renamed
        });
        parts.collect::<Vec<_>>().join(".")
    }

    /// Renames the keys of compact JSON in one pass, without building a tree.
    pub fn rename(self, json: String) -> String {
        if self == Self::Snake {
            return json;
        }
        let bytes = json.as_bytes();
        let mut out = String::with_capacity(json.len());
        // `free_at` is the depth of the free-form key whose value is being passed over.
        let mut at = 0;
        let mut copied = 0;
        let mut depth = 0_usize;
        let mut free_at = None;
        while let Some(&byte) = bytes.get(at) {
            at += 1;
            if matches!(byte, b',' | b'}') && free_at == Some(depth) {
                free_at = None;
            }
            match byte {
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth = depth.saturating_sub(1),
                b'"' => {
                    let start = at;
                    while bytes.get(at).is_some_and(|byte| *byte != b'"') {
                        at += if bytes[at] == b'\\' { 2 } else { 1 };
                    }
                    if free_at.is_none() && bytes.get(at + 1) == Some(&b':') {
                        let key = &json[start..at];
                        out.push_str(&json[copied..start]);
                        self.push_name(key, &mut out);
                        copied = at;
                        free_at = FREE_FORM.contains(&key).then_some(depth);
                    }
                    at += 1;
                }
                _ => {}
            }
        }
        out + &json[copied..]
    }
}
