//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^abc]` and `\` to escape.

/// Whether `text` matches `pattern`, in constant space and at most `pattern.len() * text.len()` steps.
///
/// As in Redis, the empty text matches only the empty pattern; KEYS and SCAN treat a lone `*` as no filter at all.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, |byte| byte)
}

/// [`matches`] with ASCII letters compared regardless of case, as CONFIG GET and COMMAND LIST do.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, |byte| byte.to_ascii_lowercase())
}

fn matches_with(pattern: &[u8], text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    let (mut pattern, mut text) = (pattern, text);
    // Only the latest star is ever tried again: whatever an earlier one could swallow, this one can too.
    let mut after_star: Option<(&[u8], &[u8])> = None;
    while let [byte, rest_of_text @ ..] = text {
        match pattern {
            [b'*'] => return true,
            [b'*', rest @ ..] => {
                pattern = rest;
                after_star = Some((rest, rest_of_text));
            }
            _ => match (match_one(pattern, *byte, fold), after_star) {
                (Some(rest), _) => (pattern, text) = (rest, rest_of_text),
                (None, Some(retry)) => {
                    (pattern, text) = retry;
                    after_star = text.get(1..).map(|shorter| (pattern, shorter));
                }
                (None, None) => return false,
            },
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// Matches the pattern's first element against one byte, and returns the pattern after it.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(match_class(class, byte, fold)).filter(|found| !found.0).map(|found| found.1),
        [b'[', class @ ..] => Some(match_class(class, byte, fold)).filter(|found| found.0).map(|found| found.1),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == fold(byte)).then_some(rest),
    }
}

/// Whether the class holds `byte`, and the pattern after the class. A class that is never closed ends with the pattern.
fn match_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        class = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => {
                found |= *literal == byte;
                rest
            }
            [from, b'-', to, rest @ ..] => {
                // Redis compares C's `char`, which is signed on x86-64.
                let (from, to) = if (*from as i8) <= (*to as i8) { (*from, *to) } else { (*to, *from) };
                found |= (fold(from) as i8..=fold(to) as i8).contains(&(fold(byte) as i8));
                rest
            }
            [literal, rest @ ..] => {
                found |= fold(*literal) == fold(byte);
                rest
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_of_a_pattern() {
        let cases = [
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("h*llo", "hllo", true),
            ("h*llo", "hello llo", true),
            ("h*llo", "hello!", false),
            ("*a*b", "xaxbxb", true),
            ("a**", "a", true),
            ("*?", "a", true),
            ("*??", "a", false),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("[c-a]", "b", true),
            ("[a-c]", "d", false),
            (r"[\]]", "]", true),
            ("[]", "]", false),
            ("[ab", "b", true),
            ("[^", "x", true),
            (r"a\*", "a*", true),
            (r"a\*", "ab", false),
            (r"a\", r"a\", true),
            ("", "", true),
            ("*", "", false),
            ("", "a", false),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
    }

    #[test]
    fn case_is_ignored_only_on_request() {
        assert!(matches_ignoring_case(b"MAX[L-N]em*", b"maxmemory"));
        assert!(!matches(b"MAX*", b"maxmemory"));
    }

    #[test]
    fn many_stars_neither_explode_nor_recurse() {
        assert!(!matches(&[b"a*".repeat(50_000), b"b".to_vec()].concat(), &[b'a'; 60_000]));
    }
}
