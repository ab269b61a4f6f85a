//! A small tree over quick-xml that knows namespaces, and where each element stands in the text.

use std::{ops::Range, rc::Rc};

use quick_xml::{
    NsReader, XmlVersion,
    events::{BytesStart, Event},
    name::ResolveResult,
};
use zeroize::Zeroizing;

use crate::{Error, providers::Result};

const DEEPEST: usize = 64;
/// Several times what a response with tens of thousands of groups has.
const MOST_ELEMENTS: usize = 250_000;
const LONGEST_NAMESPACE: usize = 1024;

pub(crate) struct Element {
    namespace: Rc<str>,
    name: String,
    attributes: Vec<(String, String)>,
    text: Zeroizing<String>,
    pub(crate) children: Vec<Element>,
    /// From its `<` to the end of its closing tag.
    pub(crate) span: Range<usize>,
}

impl Element {
    pub(crate) fn is(&self, namespace: &str, name: &str) -> bool {
        self.name == name && *self.namespace == *namespace
    }

    pub(crate) fn all<'a>(&'a self, namespace: &'a str, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.is(namespace, name))
    }

    /// Follows a path of direct children, so that nothing is picked up from a nested assertion.
    pub(crate) fn find(&self, namespace: &str, path: &[&str]) -> Option<&Self> {
        path.iter()
            .try_fold(self, |element, name| element.children.iter().find(|child| child.is(namespace, name)))
    }

    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    pub(crate) fn text(&self) -> &str {
        self.text.trim()
    }
}

pub(crate) fn parse(text: &str) -> Result<Element> {
    let mut reader = NsReader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut open, mut root, mut count) = (Vec::<Element>::new(), None, 0);
    loop {
        let start = reader.buffer_position() as usize;
        // quick-xml's own errors quote the document.
        let malformed = || {
            let line = 1 + text.bytes().take(start).filter(|&byte| byte == b'\n').count();
            Error::new(format_args!("the XML is malformed or cut short at line {line}"))
        };
        let (namespace, event) = reader.read_resolved_event().map_err(|_| malformed())?;
        let piece = match event {
            Event::DocType(_) => {
                return Err(Error::new("the XML has a DOCTYPE, which SAML never needs and attacks do"));
            }
            Event::Start(_) if open.len() >= DEEPEST => {
                return Err(Error::new(format_args!("the XML nests past the limit of {DEEPEST} levels")));
            }
            Event::Start(_) if count >= MOST_ELEMENTS => {
                return Err(Error::new(format_args!(
                    "the XML is past the limit of {MOST_ELEMENTS} elements"
                )));
            }
            Event::Start(_) if root.is_some() => {
                return Err(Error::new("there is more than one XML document"));
            }
            Event::Start(tag) => {
                count += 1;
                open.push(element(&tag, namespace, open.last(), start).ok_or_else(malformed)?);
                continue;
            }
            Event::End(_) => {
                let mut closed = open.pop().ok_or_else(malformed)?;
                closed.span.end = reader.buffer_position() as usize;
                match open.last_mut() {
                    Some(parent) => parent.children.push(closed),
                    None => root = Some(closed),
                }
                continue;
            }
            Event::Eof => return root.ok_or_else(malformed),
            Event::Text(piece) => piece.xml10_content(),
            Event::CData(piece) => piece.xml10_content(),
            Event::GeneralRef(entity) => quick_xml::escape::unescape(&format!("&{};", &*entity))
                .map_err(|_| malformed())?
                .into_owned()
                .into(),
            _ => continue,
        };
        match open.last_mut() {
            Some(element) => element.text.push_str(&piece),
            None if piece.trim().is_empty() => {}
            None => return Err(malformed()),
        }
    }
}

fn element(
    tag: &BytesStart<'_>,
    namespace: ResolveResult<'_>,
    parent: Option<&Element>,
    start: usize,
) -> Option<Element> {
    let namespace = match namespace {
        ResolveResult::Bound(namespace) if namespace.0.len() <= LONGEST_NAMESPACE => namespace.0,
        ResolveResult::Unbound => "",
        _ => return None,
    };
    let mut attributes = Vec::new();
    for attribute in tag.attributes().with_checks(false) {
        let attribute = attribute.ok()?;
        attributes.push((
            attribute.key.0.to_owned(),
            attribute.normalized_value(XmlVersion::Implicit1_0).ok()?.into_owned(),
        ));
    }
    let inherited =
        parent.map(|parent| parent.namespace.clone()).filter(|inherited| **inherited == *namespace);
    Some(Element {
        namespace: inherited.unwrap_or_else(|| namespace.into()),
        name: tag.local_name().into_inner().to_owned(),
        attributes,
        text: Zeroizing::default(),
        children: Vec::new(),
        span: start..start,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn refusal(text: &str) -> String {
        parse(text).err().unwrap().message().to_owned()
    }

    #[test]
    fn refuses_doctypes_entities_and_excess() {
        assert!(refusal("<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>").contains("DOCTYPE"));
        assert!(refusal("<a>\n&e;</a>").contains("line 2"));
        assert!(refusal(&"<a>".repeat(65)).contains("limit of 64 levels"));
        assert!(
            refusal(&format!("<a>{}</a>", "<b/>".repeat(MOST_ELEMENTS))).contains("limit of 250000 elements")
        );
        assert!(refusal("<a/><a/>").contains("more than one"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn text_and_spans_survive_any_prefix(value in "[!-~é]([ -~é]*[!-~])?", prefix in "[a-w]{1,5}", gap in "[ \r\n]{0,3}") {
            let escaped = quick_xml::escape::escape(&value);
            let inner = format!("<{prefix}:b k=\"{escaped}\">{escaped}<!-- --></{prefix}:b >");
            let text = format!("{gap}<a xmlns:{prefix}='urn:n'>é{gap}<b/>{inner}{gap}</a>");
            let root = parse(&text).unwrap();
            let found = root.find("urn:n", &["b"]).unwrap();
            prop_assert_eq!((found.text(), found.attribute("k"), &text[found.span.clone()]), (&*value, Some(&*value), &*inner));
        }
    }
}
