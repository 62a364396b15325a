//! A draft as a MIME message. Every part is encoded, so no byte of it can mean anything to SMTP.

use lettre::Message;
use lettre::address::Envelope;
use lettre::message::header::{ContentTransferEncoding, ContentType, HeaderName};
use lettre::message::{Body, MultiPart, SinglePart};

use crate::draft::{Attachment, Draft};
use crate::header::{self, Mailbox};

const MAX_FILENAME: usize = 255;

pub(crate) fn compose(draft: &Draft, from: &Mailbox, message_id: &str) -> Result<Vec<u8>, String> {
    // The session sends the real envelope, which changes from one attempt to the next.
    let envelope =
        Envelope::new(None, vec![from.address.clone()]).map_err(|error| error.to_string())?;
    let mut message = Message::builder()
        .envelope(envelope)
        .message_id(Some(message_id.to_owned()))
        .raw_header(header::of_text(
            HeaderName::new_from_ascii_str("Subject"),
            &draft.subject,
        ));
    let from = std::slice::from_ref(from);
    for (name, mailboxes) in [
        ("From", from),
        ("To", &draft.to),
        ("Cc", &draft.cc),
        ("Reply-To", &draft.reply_to),
    ] {
        if !mailboxes.is_empty() {
            message = message.raw_header(header::of_mailboxes(name, mailboxes));
        }
    }
    for (name, value) in &draft.headers {
        let refusal = |cause| format!("headers.{}: {cause}", outboxd_contract::one_line(name, 60));
        message = message.raw_header(header::of_text(
            header::extra_name(name).map_err(refusal)?,
            value,
        ));
    }

    let parts = [
        (&draft.text, ContentType::TEXT_PLAIN),
        (&draft.html, ContentType::TEXT_HTML),
    ]
    .into_iter();
    let mut bodies: Vec<SinglePart> = parts
        .filter_map(|(text, kind)| Some(body(text.as_ref()?, kind)))
        .collect::<Result<_, _>>()?;
    let last = bodies.pop().ok_or("a mail needs a body")?;
    let alternatives = bodies
        .pop()
        .map(|first| MultiPart::alternative().singlepart(first));
    let files: Vec<SinglePart> = draft
        .attachments
        .iter()
        .enumerate()
        .map(file)
        .collect::<Result<_, _>>()?;
    let with_files = |mixed: MultiPart| files.iter().cloned().fold(mixed, MultiPart::singlepart);
    let message = match (alternatives, files.is_empty()) {
        (None, true) => message.singlepart(last),
        (Some(both), true) => message.multipart(both.singlepart(last)),
        (None, false) => message.multipart(with_files(MultiPart::mixed().singlepart(last))),
        (Some(both), false) => message.multipart(with_files(
            MultiPart::mixed().multipart(both.singlepart(last)),
        )),
    };
    Ok(message
        .map_err(|error| format!("the mail cannot be built: {error}"))?
        .formatted())
}

fn body(text: &str, kind: ContentType) -> Result<SinglePart, String> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let body = Body::new_with_encoding(text, ContentTransferEncoding::QuotedPrintable);
    Ok(SinglePart::builder()
        .header(kind)
        .body(body.map_err(|_| "the body cannot be encoded")?))
}

fn file((index, attachment): (usize, &Attachment)) -> Result<SinglePart, String> {
    let refusal = |cause: &str| format!("attachments[{index}]: {cause}");
    let filename = header::flatten(&attachment.filename);
    if !(1..=MAX_FILENAME).contains(&filename.len()) {
        return Err(refusal("a `filename` is 1 to 255 bytes"));
    }
    let guess = mime_guess::from_path(&filename).first_or_octet_stream();
    let kind = match &attachment.content_type {
        Some(kind) => header::flatten(kind),
        None if guess.type_() == "text" && str::from_utf8(&attachment.content).is_ok() => {
            format!("{guess}; charset=utf-8")
        }
        // These two may not be encoded as base64.
        None if ["message", "multipart"].contains(&guess.type_().as_str()) => {
            "application/octet-stream".to_owned()
        }
        None => guess.to_string(),
    };
    let kind =
        ContentType::parse(&kind).map_err(|_| refusal("`content_type` is not a media type"))?;
    let content =
        Body::new_with_encoding(attachment.content.clone(), ContentTransferEncoding::Base64);
    Ok(lettre::message::Attachment::new(filename)
        .body(content.map_err(|_| refusal("it cannot be encoded"))?, kind))
}
