//! A draft as a MIME message. Every part is encoded, so no byte of it can mean anything to SMTP.

use lettre::Message;
use lettre::address::Envelope;
use lettre::message::header::{ContentTransferEncoding, ContentType, HeaderName};
use lettre::message::{Body, MessageBuilder, MultiPart, SinglePart};
use outboxd_contract::one_line;

use crate::draft::{Attachment, Draft};
use crate::header::{self, Mailbox};

const MAX_FILENAME_BYTES: usize = 255;

/// A part of a message, or all of its content.
enum Content {
    Single(SinglePart),
    Multi(MultiPart),
}

/// The bytes of the message. An error is the reason to reject the mail.
pub(crate) fn compose(draft: &Draft, from: &Mailbox, message_id: &str) -> Result<Vec<u8>, String> {
    let builder = headers(draft, from, message_id)?;
    let mut content = bodies(draft)?;
    if !draft.attachments.is_empty() {
        content = Content::Multi(with_attachments(content, &draft.attachments)?);
    }
    let message = match content {
        Content::Single(part) => builder.singlepart(part),
        Content::Multi(parts) => builder.multipart(parts),
    };
    let message = message.map_err(|error| format!("the mail cannot be built: {error}"))?;
    Ok(message.formatted())
}

fn headers(draft: &Draft, from: &Mailbox, message_id: &str) -> Result<MessageBuilder, String> {
    // lettre insists on an envelope, but this one is never sent. The session sends the real
    // envelope, whose recipients change from one attempt to the next.
    let envelope =
        Envelope::new(None, vec![from.address.clone()]).map_err(|error| error.to_string())?;
    let subject = header::of_text(HeaderName::new_from_ascii_str("Subject"), &draft.subject);
    let mut builder = Message::builder()
        .envelope(envelope)
        .message_id(Some(message_id.to_owned()))
        .raw_header(subject);

    for (name, mailboxes) in [
        ("From", std::slice::from_ref(from)),
        ("To", &draft.to),
        ("Cc", &draft.cc),
        ("Reply-To", &draft.reply_to),
    ] {
        if !mailboxes.is_empty() {
            builder = builder.raw_header(header::of_mailboxes(name, mailboxes));
        }
    }
    for (name, value) in &draft.headers {
        let name = header::extra_name(name)
            .map_err(|cause| format!("headers.{}: {cause}", one_line(name, 60)))?;
        builder = builder.raw_header(header::of_text(name, value));
    }
    Ok(builder)
}

/// The text, the HTML, or both as alternatives.
fn bodies(draft: &Draft) -> Result<Content, String> {
    match (&draft.text, &draft.html) {
        (Some(text), Some(html)) => {
            let both = MultiPart::alternative()
                .singlepart(body(text, ContentType::TEXT_PLAIN)?)
                .singlepart(body(html, ContentType::TEXT_HTML)?);
            Ok(Content::Multi(both))
        }
        (Some(text), None) => body(text, ContentType::TEXT_PLAIN).map(Content::Single),
        (None, Some(html)) => body(html, ContentType::TEXT_HTML).map(Content::Single),
        (None, None) => Err("a mail needs a body".to_owned()),
    }
}

fn body(text: &str, content_type: ContentType) -> Result<SinglePart, String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // Given a string, lettre would insert each CR by moving all the text after it, in quadratic
    // time. It leaves the line ends of bytes alone.
    let bytes = text.replace('\n', "\r\n").into_bytes();
    let body = Body::new_with_encoding(bytes, ContentTransferEncoding::QuotedPrintable)
        .map_err(|_| "the body cannot be encoded")?;
    Ok(SinglePart::builder().header(content_type).body(body))
}

fn with_attachments(bodies: Content, attachments: &[Attachment]) -> Result<MultiPart, String> {
    let mut mixed = match bodies {
        Content::Single(part) => MultiPart::mixed().singlepart(part),
        Content::Multi(parts) => MultiPart::mixed().multipart(parts),
    };
    for (index, attachment) in attachments.iter().enumerate() {
        let part = attachment_part(attachment)
            .map_err(|cause| format!("attachments[{index}]: {cause}"))?;
        mixed = mixed.singlepart(part);
    }
    Ok(mixed)
}

fn attachment_part(attachment: &Attachment) -> Result<SinglePart, &'static str> {
    let filename = header::flatten(&attachment.filename);
    if !(1..=MAX_FILENAME_BYTES).contains(&filename.len()) {
        return Err("a `filename` is 1 to 255 bytes");
    }
    let content_type = match &attachment.content_type {
        Some(given) => header::flatten(given),
        None => guess_content_type(&filename, &attachment.content),
    };
    let content_type =
        ContentType::parse(&content_type).map_err(|_| "`content_type` is not a media type")?;
    let body = Body::new_with_encoding(attachment.content.clone(), ContentTransferEncoding::Base64)
        .map_err(|_| "it cannot be encoded")?;
    Ok(lettre::message::Attachment::new(filename).body(body, content_type))
}

fn guess_content_type(filename: &str, content: &[u8]) -> String {
    let guess = mime_guess::from_path(filename).first_or_octet_stream();
    match guess.type_().as_str() {
        "text" if str::from_utf8(content).is_ok() => format!("{guess}; charset=utf-8"),
        // MIME does not allow these two types to be encoded as base64.
        "message" | "multipart" => "application/octet-stream".to_owned(),
        _ => guess.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::{ContentType, body};

    #[test]
    fn every_kind_of_line_end_becomes_one_crlf_in_a_body_of_many_lines() {
        let text = "a\nb\r\nc\rd\n".repeat(100_000);
        let part = body(&text, ContentType::TEXT_PLAIN).unwrap();
        let expected = "a\r\nb\r\nc\r\nd\r\n".repeat(100_000);
        assert!(part.raw_body() == expected.as_bytes());
    }
}
